//! Requests for approval. The one that is shown never changes under its reader.

use ferrule_api::{
    Page as Listing,
    approvals::{Approval, Status, Verdict},
    audit::AuditEntry,
    runs::{Run, Step},
};

use super::steps;
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::{Error, Result},
};

const QUEUE: &str = "/v1/approvals?brief=true&oldest_first=true&limit=100";
const CALLS_BEFORE: usize = 8;

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /approvals", show);
    pages.add("GET /approvals/{id}", show);
    pages.add("POST /approvals/{id}", decide);
}

async fn decide(visit: Visit) -> Result<Reply> {
    let approved = visit
        .field("approved")
        .parse()
        .map_err(|_| Error::bad_request("choose to approve or to reject"))?;
    visit
        .act(
            &format!("PUT /v1/approvals/{}", visit.id),
            &Verdict { approved, note: visit.optional("note").map(String::from) },
        )
        .await?;
    Ok(Reply::Go(format!("/approvals?done={}", if approved { "approved" } else { "rejected" })))
}

async fn show(visit: Visit) -> Result<Reply> {
    let is_history = visit.field("all") == "true";
    let tabs = ui::tabs(
        "Which",
        [
            ("/approvals".into(), "Waiting".into(), !is_history),
            ("/approvals?all=true".into(), "All".into(), is_history),
        ],
    );
    if is_history {
        return Page::new(
            "Approvals",
            "Every request, the newest first.",
            ui::live("history", history(&visit).await?),
        )
        .with_actions(tabs)
        .reply();
    }
    let Listing { items: mut queue, total, .. } = visit.get::<Listing<Approval>>(QUEUE).await?;
    queue.sort_by_key(|approval| approval.expires_at);
    let Some(id) =
        Some(&visit.id).filter(|id| !id.is_empty()).or(queue.first().map(|first| &first.id))
    else {
        let how = html![
            "A call comes here when its policy asks for a person, as with ",
            ui::code("approval_required: [write_file]"),
            "."
        ];
        return Page::new(
            "Approvals",
            "",
            ui::empty("Nothing waits for approval", how, "ferrule apply -f agent.yaml"),
        )
        .with_actions(tabs)
        .reply();
    };
    let rows: Html = queue.iter().map(|approval| row(approval, approval.id == *id)).collect();
    let keys = ui::block(
        "muted keys",
        html![
            ui::key("J"),
            " ",
            ui::key("K"),
            " move, ",
            ui::key("N"),
            " note, ",
            ui::key("A"),
            " or ",
            ui::key("R"),
            " then ",
            ui::key("Enter")
        ],
    );
    let queue = if rows.is_empty() {
        ui::empty("No other request waits", "", "")
    } else {
        html![ui::block("list queue", rows), keys]
    };
    let body = ui::block("with-queue", html![ui::live("queue", queue), request(&visit, id).await?]);
    let lead = format!("{} waiting, the most urgent first.", ui::several(total, "request"));
    Page { source: Some(format!("/approvals/{id}")), ..Page::new("Approvals", lead, body) }
        .with_actions(tabs)
        .reply()
}

pub(super) fn row(approval: &Approval, is_current: bool) -> Html {
    let what = ui::stack(
        ui::code(approval.subject()),
        ui::dotted([html![&approval.agent], html![&approval.server]]),
    );
    ui::choice(
        format!("/approvals/{}", approval.id),
        is_current,
        html![what, ui::span("trailing", ui::time_left(approval.expires_at))],
    )
}

async fn request(visit: &Visit, id: &str) -> Result<Html> {
    let approval: Approval = visit.get(&format!("/v1/approvals/{id}")).await?;
    let run: Run = visit.get(&format!("/v1/runs/{}", approval.run_id)).await?;
    let (asking, before) = calls_up_to(visit, &approval).await?;
    let (is_pending, line) =
        (approval.status == Status::Pending, format!("PUT /v1/approvals/{id}"));
    let state = ui::block(
        "row",
        html![
            is_pending.then(|| ui::muted(ui::time_left(approval.expires_at))),
            ui::badge(&approval.status)
        ],
    );
    let facts = ui::facts([
        ("Why it asks", ui::prose(&approval.reason)),
        ("Rule", asking.as_ref().map(steps::asking_rules).into()),
        (
            "Who asks",
            ui::dotted([
                ui::link_to("/agents", &approval.agent),
                ui::run_link(&run.id),
                ui::ago(approval.created_at),
            ]),
        ),
        ("Server", ui::code(&approval.server)),
        ("Run holds", steps::labels(&run.labels)),
        (
            "Decided by",
            approval
                .resolved_by
                .as_ref()
                .map(|who| ui::dotted([ui::code(who), approval.resolved_at.map(ui::ago).into()]))
                .into(),
        ),
        ("Note", approval.resolution_note.as_ref().into()),
    ]);
    let arguments = match (&approval.arguments, &asking) {
        (Some(arguments), _) => {
            html![ui::heading("Arguments, with credentials masked"), ui::arguments(arguments.get())]
        }
        (None, Some(step)) => html![
            ui::heading("Arguments, as the audit keeps them"),
            ui::arguments(step.input.get())
        ],
        (None, None) => Html::default(),
    };
    let verdict = match (is_pending, visit.may(&line)) {
        (false, _) => Html::default(),
        (true, false) => ui::notice("plain", "Only an approver or an admin can decide this."),
        (true, true) => visit.form(
            "verdict",
            &format!("/approvals/{id}"),
            html![
                ui::note("note", "Note", "The agent reads it if you reject"),
                ui::button("danger", "approved", "false", html!["Reject", ui::key("R")]),
                ui::button("primary", "approved", "true", html!["Approve", ui::key("A")]),
            ],
        ),
    };
    let title = html![
        &approval.agent,
        if is_pending { " asks to run " } else { " asked to run " },
        ui::code(approval.subject())
    ];
    let led_here =
        ui::or_else(steps::timeline(&before), ui::muted("This is the run's first call."));
    Ok(ui::block(
        "flow",
        html![
            ui::card_with(
                title,
                ui::live("state", state),
                html![ui::live("facts", facts), arguments, verdict]
            ),
            ui::live(
                "before",
                ui::card_with(
                    "The calls that led here",
                    ui::link(format!("/runs/{}", run.id), "The whole run"),
                    led_here
                )
            ),
        ],
    ))
}

/// The call that asked, and those before it. Its record reaches control a moment after its request.
async fn calls_up_to(visit: &Visit, approval: &Approval) -> Result<(Option<Step>, Vec<Step>)> {
    let opened = visit
        .items::<AuditEntry>(&format!(
            "/v1/audit?resource_id={}&oldest_first=true&limit=1",
            approval.id
        ))
        .await?;
    let after = opened.first().map_or(0, |entry| entry.seq);
    let held = visit
        .items::<AuditEntry>(&format!(
            "/v1/audit?action=tool.held&run_id={}&oldest_first=true&cursor={after}",
            approval.run_id
        ))
        .await?;
    let asking = held
        .iter()
        .find(|entry| steps::approval_in(entry.details.get()).as_ref() == Some(&approval.id));
    let path = format!(
        "/v1/runs/{}/steps?newest_first=true&limit={}",
        approval.run_id,
        CALLS_BEFORE + usize::from(asking.is_some())
    );
    let mut calls: Vec<Step> = visit
        .items(&ui::address(
            &path,
            &[("cursor", &asking.map(|entry| (entry.seq + 1).to_string()).unwrap_or_default())],
        ))
        .await?;
    calls.reverse();
    Ok((asking.and_then(|_| calls.pop()), calls))
}

async fn history(visit: &Visit) -> Result<Html> {
    let page: Listing<Approval> = visit.filtered("/v1/approvals?brief=true&all=true", &[]).await?;
    let row = |approval: &Approval| {
        [
            ui::stack(
                ui::link(format!("/approvals/{}", approval.id), ui::code(approval.subject())),
                approval.resolution_note.as_ref(),
            ),
            ui::badge(&approval.status),
            ui::link_to("/agents", &approval.agent),
            approval
                .resolved_by
                .as_ref()
                .map_or_else(ui::nothing, |who| ui::code(ui::short_id(who))),
            ui::ago(approval.created_at),
        ]
    };
    let table =
        ui::table(["Call", "Status", "Agent", "Decided by", "#Asked"], page.items.iter().map(row));
    Ok(html![
        ui::or_else(table, ui::empty("No call has asked for approval yet", "", "")),
        visit.pager(&page, "Older")
    ])
}
