//! The audit: searching it, the state of its chain, and its export.

use ferrule_api::{
    Page as Listing,
    audit::{AuditEntry, ChainStatus},
};
use serde_json::Value;

use super::agents;
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::Result,
};

const FILTERS: [&str; 5] = ["search", "agent", "action", "tool", "run_id"];
const ACTIONS: [&str; 16] = [
    "tool.invoked",
    "tool.denied",
    "tool.held",
    "model.invoked",
    "model.denied",
    "approval.requested",
    "approval.approved",
    "approval.rejected",
    "threat.detected",
    "budget.exceeded",
    "agent.updated",
    "policy.updated",
    "airlock.updated",
    "definition.accepted",
    "api_key.created",
    "session.started",
];

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /audit", list);
}

async fn list(visit: Visit) -> Result<Reply> {
    let (names, page, chain) = tokio::try_join!(
        agents::names(&visit),
        visit.filtered::<Listing<AuditEntry>>(
            if visit.has_filter(&["search", "action"]) {
                "/v1/audit"
            } else {
                "/v1/audit?fold=true"
            },
            &FILTERS
        ),
        visit.get::<ChainStatus>("/v1/audit/status"),
    )?;
    let is_partial = visit.optional("search").is_some() && page.next_cursor.is_some();
    let entries = match page.items.as_slice() {
        [] if is_partial => ui::empty(
            "Nothing in these 4,000 entries",
            "A search looks through that many at a time.",
            "",
        ),
        [] => ui::no_match(),
        entries => ui::block("list", entries.iter().map(row).collect::<Html>()),
    };
    let actions = [("All", "")].into_iter().chain(
        ACTIONS
            .into_iter()
            .chain(visit.optional("action").filter(|it| !ACTIONS.contains(it)))
            .map(|action| (action, action)),
    );
    let filters = visit.filters(html![
        visit.text_filter("search", "Search", "Any text"),
        visit.choice("agent", "Agent", names),
        ui::select(
            "action",
            "Action",
            actions.map(|(label, value)| (label.into(), value.into())).collect::<Vec<_>>(),
            visit.field("action")
        ),
        visit.text_filter("tool", "Tool", "Its exact name"),
        ui::hidden("run_id", visit.field("run_id")),
    ]);
    let body = html![
        ui::live("chain", status(&chain)),
        filters,
        ui::live(
            "entries",
            html![
                entries,
                visit.pager(&page, if is_partial { "Search further back" } else { "Older" })
            ]
        )
    ];
    Page::new("Audit", "Every call and every change, on one hash chain. Times are UTC.", body)
        .with_actions(ui::download("/v1/audit/export", "audit.jsonl", "Export"))
        .reply()
}

fn status(chain: &ChainStatus) -> Html {
    let (word, finding) = match chain.damaged_seq {
        Some(seq) => {
            ("damaged", format!("Record {} is missing, or not what was written. ", ui::count(seq)))
        }
        None => (
            "intact",
            format!("The newest {} lead to the head. ", ui::several(chain.checked, "record")),
        ),
    };
    let size = ui::dotted([
        ui::several(chain.records, "record").into(),
        (chain.pruned > 0).then(|| format!("{} pruned", ui::count(chain.pruned))).into(),
        html!["head ", ui::code(format!("{:.12}", chain.head))],
    ]);
    let state = ui::stack(
        html![ui::strong("Chain "), ui::badge(word)],
        html![finding, ui::code("ferrule audit verify"), " checks them all."],
    );
    ui::block("card row spread", html![state, ui::muted(size)])
}

fn row(entry: &AuditEntry) -> Html {
    let details: Value = serde_json::from_str(entry.details.get()).unwrap_or_default();
    let text =
        |at: &&str| details.pointer(at).and_then(Value::as_str).filter(|text| !text.is_empty());
    let subject = ["/tool", "/name", "/outcome", "/host"].iter().find_map(text);
    let gist = ["/decision/message", "/finding/detail", "/reason", "/message"]
        .iter()
        .find_map(text)
        .map(ui::prose);
    let gist = gist
        .or_else(|| details.get("arguments").map(|arguments| ui::preview(&arguments.to_string())));
    let tone = match entry.action.rsplit('.').next().unwrap_or_default() {
        "denied" | "rejected" | "detected" | "exceeded" | "failed" => "bad",
        "held" | "requested" | "paused" => "warn",
        "invoked" | "approved" => "good",
        _ => "plain",
    };
    let who = entry.agent.as_ref().map_or_else(|| ui::short_id(&entry.actor_id), String::clone);
    let summary = html![
        ui::span("ordinal", entry.seq.to_string()),
        ui::stack(
            ui::dotted([
                ui::span(format!("badge {tone}"), &entry.action),
                subject.map(ui::code).into(),
                ui::muted(who)
            ]),
            gist
        ),
        ui::span("trailing", ui::clock(entry.occurred_at)),
    ];
    let facts = ui::facts([
        ("When", ui::clock(entry.occurred_at)),
        ("By", html![&entry.actor_type, " ", ui::code(&entry.actor_id)]),
        ("About", html![&entry.resource_type, " ", ui::code(&entry.resource_id)]),
        ("Run", entry.run_id.as_deref().map(ui::run_link).into()),
        ("Hash", ui::code(entry.hash.to_string())),
    ]);
    let outcome = entry
        .outcome
        .as_ref()
        .map(|outcome| html![ui::heading("Outcome"), ui::arguments(outcome.get())]);
    ui::fold(
        format!("entry-{}", entry.seq),
        summary,
        html![facts, ui::heading("Details"), ui::arguments(entry.details.get()), outcome],
    )
}
