//! What the Airlock found.

use std::ops::Range;

use ferrule_api::{Page as Listing, security::Threat};
use ferrule_engine::detect::code::{self, Context};

use super::{agents, airlock};
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Mark, html},
        visit::Visit,
    },
    error::Result,
};

const FILTERS: [&str; 5] = ["agent_id", "risk_level", "violation_type", "action", "run_id"];
const TYPES: [&str; 13] = [
    "rce_pattern",
    "exfiltration_attempt",
    "ip_address_used",
    "credential_leak",
    "prompt_injection",
    "tainted_flow",
    "tool_changed",
    "schema_drift",
    "behavioral_drift",
    "coherence_divergence",
    "data_budget",
    "velocity_breach",
    "loop_detection",
];

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /threats", list);
    pages.add("GET /threats/{id}", show);
}

async fn list(visit: Visit) -> Result<Reply> {
    let (agents, page, mode) = tokio::try_join!(
        agents::all(&visit),
        visit.filtered::<Listing<Threat>>("/v1/security/threats", &FILTERS),
        airlock::switch(&visit)
    )?;
    let row = |threat: &Threat| {
        [
            ui::stack(
                ui::link(format!("/threats/{}", threat.id), ui::words(&threat.violation_type)),
                &threat.violation_details,
            ),
            ui::badge(&threat.risk_level),
            ui::badge(&threat.action),
            ui::code(&threat.tool_name),
            agents.iter().find(|agent| agent.id == threat.agent_id).map_or_else(
                || ui::run_link(&threat.run_id),
                |agent| ui::link_to("/agents", &agent.name),
            ),
            ui::ago(threat.created_at),
        ]
    };
    let none = ui::empty(
        "The Airlock has found nothing",
        "It inspects each call that an attached proxy decides. The demo has findings to look at.",
        "ferrule demo --serve",
    );
    let table = ui::or_else(
        ui::table(
            ["Finding", "Risk", "Action", "Tool", "Agent", "#When"],
            page.items.iter().map(row),
        ),
        if visit.has_any(&FILTERS) { ui::no_match() } else { none },
    );
    let filters = visit.filters(html![
        visit.choice("agent_id", "Agent", agents.iter().map(|agent| &agent.name)),
        visit.choice("risk_level", "Risk", ["critical", "high", "medium", "low"]),
        visit.choice("violation_type", "Type", TYPES),
        visit.choice("action", "Action", ["blocked", "held", "redacted", "logged"]),
        ui::hidden("run_id", visit.field("run_id")),
    ]);
    let body = html![
        ui::live("mode", mode),
        filters,
        ui::live("threats", html![table, visit.pager(&page, "Older")])
    ];
    Page::new("Threats", "What the Airlock found in calls, results and tool definitions.", body)
        .reply()
}

async fn show(visit: Visit) -> Result<Reply> {
    let threat: Threat = visit.get(&format!("/v1/security/threats/{}", visit.id)).await?;
    let agent: ferrule_api::registry::Entry =
        visit.get(&format!("/v1/registry/agents/{}", threat.agent_id)).await?;
    let payload = match (&threat.blocked_payload, &threat.step_id) {
        (Some(payload), _) => ui::marked_arguments(
            payload.get(),
            Some(&Mark { pointer: &threat.location, within: &|text| match_in(&threat, text) }),
        ),
        (None, Some(_)) => ui::muted("This was found in a result, which proxies do not record."),
        (None, None) => ui::muted(html![
            "This was not found in a call. Definitions that wait for review are under ",
            ui::link("/tools", "Tools"),
            "."
        ]),
    };
    let facts = ui::facts([
        (
            "Risk",
            html![
                ui::badge(&threat.risk_level),
                ui::muted(format!(" {} of 100", threat.risk_score))
            ],
        ),
        ("Action", ui::badge(&threat.action)),
        ("Pattern", ui::code(&threat.trigger_pattern)),
        ("At", (!threat.location.is_empty()).then(|| ui::code(&threat.location)).into()),
        ("Tool", ui::code(&threat.tool_name)),
        ("Agent", ui::link_to("/agents", &agent.name)),
        ("Run", ui::run_link(&threat.run_id)),
        ("When", ui::clock(threat.created_at)),
    ]);
    let shadow = threat
        .shadow_mode
        .then(|| ui::notice("warn", "This finding was only logged: it did not stop the call."));
    let body = html![
        shadow,
        ui::block(
            "with-aside",
            html![ui::card("Payload, redacted", payload), ui::card("Finding", facts)]
        )
    ];
    Page::new(
        ui::words(&threat.violation_type),
        format!("The inspection found {}.", threat.violation_details),
        body,
    )
    .reply()
}

/// A finding names a value, so the place in it is looked for again.
fn match_in(threat: &Threat, text: &str) -> Option<Range<usize>> {
    let place_of = |part: &str| {
        text.to_ascii_lowercase()
            .find(&part.to_ascii_lowercase())
            .map(|start| start..start + part.len())
    };
    let named =
        threat.violation_details.rsplit_once('(').and_then(|(_, rest)| rest.strip_suffix(')'));
    let by_name =
        named.and_then(|name| place_of(&format!("[REDACTED:{name}]")).or_else(|| place_of(name)));
    by_name.or_else(|| {
        let contexts = [Context::Shell, Context::Source, Context::Other, Context::Path];
        contexts.into_iter().find_map(|context| {
            narrowest(text, |part| {
                code::scan(part, context).is_some_and(|hit| hit.pattern == threat.trigger_pattern)
            })
        })
    })
}

/// The fewest whole words that still match.
fn narrowest(text: &str, matches: impl Fn(&str) -> bool) -> Option<Range<usize>> {
    let spaces: Vec<usize> = text.match_indices([' ', '\n']).map(|(at, _)| at).collect();
    let holds = |range: Range<usize>| text.get(range).is_some_and(&matches);
    let end =
        spaces.get(spaces.partition_point(|end| !holds(0..*end))).copied().unwrap_or(text.len());
    let start = spaces
        .partition_point(|start| holds(start + 1..end))
        .checked_sub(1)
        .and_then(|last| spaces.get(last))
        .map_or(0, |space| space + 1);
    holds(start..end).then_some(start..end)
}
