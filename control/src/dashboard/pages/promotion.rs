//! An agent's champion and challenger, and the gate between them.

use ferrule_api::{
    evals::{Check, PromotionState, PromotionStatus, Resolution},
    registry::{Entry, Version},
};
use serde_json::json;

use super::versions::text_of;
use crate::{
    dashboard::{
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::{Error, Result},
};

pub(super) fn add(pages: &mut Pages) {
    pages.add("POST /agents/{id}/evaluate", evaluate);
    pages.add("POST /agents/{id}/promote", resolve);
}

async fn evaluate(visit: Visit) -> Result<Reply> {
    let agent: Entry = visit.get(&format!("/v1/registry/agents/{}", visit.id)).await?;
    visit.act("POST /v1/promotions/evaluate", &json!({"agent_id": agent.id})).await?;
    Ok(Reply::Go(format!("/agents/{}", visit.id)))
}

async fn resolve(visit: Visit) -> Result<Reply> {
    let verdict = verdict(&visit)?;
    visit.act(&format!("POST /v1/promotions/{}/resolve", visit.id), &verdict).await?;
    Ok(Reply::Go(format!(
        "/agents/{}?done={}",
        visit.id,
        if verdict.approved { "promoted" } else { "recorded" }
    )))
}

/// From a [`verdict_form`].
pub(super) fn verdict(visit: &Visit) -> Result<Resolution> {
    let read = visit
        .field("hash")
        .parse()
        .map_err(|_| Error::bad_request("the form does not say what was read"))?;
    Ok(Resolution {
        approved: visit.field("verdict") == "yes",
        note: visit.optional("note").map(String::from),
        content_hash: Some(read),
    })
}

/// For a visitor who may make the API's request `line`.
pub(super) fn verdict_form(
    visit: &Visit,
    line: &str,
    action: &str,
    hash: String,
    yes: &str,
) -> Html {
    let buttons = ui::block(
        "row",
        html![
            ui::button("primary", "verdict", "yes", yes),
            ui::button("plain", "verdict", "no", "Reject")
        ],
    );
    visit
        .may(line)
        .then(|| {
            visit.form(
                "flow",
                action,
                html![ui::hidden("hash", hash), ui::note("note", "Note", "Optional"), buttons],
            )
        })
        .into()
}

pub(super) async fn card(visit: &Visit, agent: &Entry) -> Result<Html> {
    let path = format!("/v1/promotions/{}", agent.id);
    let PromotionState { challenger_version, gate: Some(gate), latest, .. } =
        visit.get(&path).await?
    else {
        return Ok(Html::default());
    };
    let evals = ui::link(ui::address("/evals", &[("agent_id", &agent.name)]), "Its evals");
    let suites = gate.suites.join(", ");
    let Some(challenger) = challenger_version else {
        let said = format!(
            "Version {} is the champion. A new version goes live once it has passed `{suites}` at {}% and a person has approved it.",
            agent.version, gate.min_pass_rate.0
        );
        return Ok(ui::card_with("Promotion", evals, ui::block("", ui::prose(&said))));
    };
    let newest: Vec<Version> =
        visit.items(&format!("/v1/registry/agents/{}/versions?limit=1", agent.id)).await?;
    let its_text = newest
        .first()
        .map(|version| text_of(version.source.as_ref(), &version.spec))
        .transpose()?
        .unwrap_or_default();
    let row = |check: &Check| {
        let suite = check.eval_id.as_ref().map_or_else(
            || html![&check.suite],
            |id| ui::link(format!("/evals/{id}"), &check.suite),
        );
        [suite, ui::badge(if check.passed { "passed" } else { "failed" }), html![&check.message]]
    };
    let standing = format!(
        "Version {challenger} challenges version {}, and gets no live runs. ",
        agent.version
    );
    let decision = latest.as_ref().map(|it| {
        let verdict = (it.status == PromotionStatus::PendingApproval).then(|| {
            verdict_form(
                visit,
                &format!("POST {path}/resolve"),
                &format!("/agents/{}/promote", visit.id),
                it.content_hash.to_string(),
                &format!("Let version {challenger} go live"),
            )
        });
        let facts = ui::facts([
            ("Evidence", ui::code(format!("{:.12}", it.content_hash.to_string()))),
            ("Note", it.note.as_ref().into()),
        ]);
        html![ui::table(["Suite", "Check", "Finding"], it.checks.iter().map(row)), facts, verdict]
    });
    let body = html![
        ui::block(
            "",
            html![
                standing,
                latest.as_ref().map_or_else(
                    || ui::muted("Its results have not been held against the gate yet."),
                    |it| ui::badge(&it.status)
                )
            ]
        ),
        ui::diff(&text_of(agent.source.as_ref(), &agent.spec)?, &its_text, Some(3)),
        decision,
        ui::block(
            "row",
            visit.action(
                "POST /v1/promotions/evaluate",
                &format!("/agents/{}/evaluate", visit.id),
                "plain",
                "Check its results",
                ""
            )
        ),
    ];
    Ok(ui::card_with("Promotion", evals, body))
}
