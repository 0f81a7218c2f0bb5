//! The proxies that are attached, and whether the latest policy has reached them.

use ferrule_api::{
    Page as Listing,
    registry::Entry,
    sidecar::{Sidecar, SidecarState},
};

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

pub(super) const ATTACH: &str = "ferrule key create --role sidecar --agent NAME > agent.key\nferrule proxy --control URL --agent NAME --key-file agent.key -- SERVER";
const FILTERS: [&str; 3] = ["agent_id", "state", "run_id"];
const MOST_AGENTS: usize = 20;
const MOST_SHOWN: usize = 5;

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /sidecars", list);
}

async fn list(visit: Visit) -> Result<Reply> {
    let (names, page) = tokio::try_join!(
        agents::names(&visit),
        visit.filtered::<Listing<Sidecar>>("/v1/sidecars", &FILTERS)
    )?;
    let none = ui::empty(
        "No proxy has attached yet",
        "Give one a key for its agent, and control's address.",
        ATTACH,
    );
    let rows = ui::or_else(
        table(&page.items),
        if visit.has_any(&FILTERS) { ui::no_match() } else { none },
    );
    let filters = visit.filters(html![
        visit.choice("agent_id", "Agent", names),
        visit.choice("state", "State", ["live", "silent", "closed", "interrupted"])
    ]);
    let body = html![filters, ui::live("sidecars", html![rows, visit.pager(&page, "More")])];
    Page {
        polls: true,
        ..Page::new(
            "Sidecars",
            "Each proxy decides by itself, under the last policy that reached it.",
            body,
        )
    }
    .reply()
}

fn is_current(sidecar: &Sidecar) -> bool {
    sidecar.generation >= sidecar.latest_generation
}

fn table(sidecars: &[Sidecar]) -> Html {
    let policy = |sidecar: &Sidecar| match sidecar.state {
        SidecarState::Closed | SidecarState::Interrupted => ui::nothing(),
        _ => html![
            ui::badge(if is_current(sidecar) { "current" } else { "behind" }),
            sidecar.problem.as_ref().map(|problem| ui::stack("", problem))
        ],
    };
    let row = |sidecar: &Sidecar| {
        [
            ui::stack(
                ui::link_to("/agents", &sidecar.agent),
                ui::dotted([html![&sidecar.host], html!["version ", &sidecar.version]]),
            ),
            ui::badge(&sidecar.state),
            policy(sidecar),
            ui::run_link(&sidecar.run_id),
            ui::count(sidecar.shipped).into(),
            ui::count(sidecar.backlog).into(),
            ui::ago(sidecar.last_contact_at),
        ]
    };
    ui::table(
        ["Proxy", "State", "Policy", "Run", "#Records", "#Backlog", "#Last contact"],
        sidecars.iter().map(row),
    )
}

/// How many of these agents' proxies enforce their latest policy, and which do not.
pub(super) async fn rollout(visit: &Visit, agents: &[Entry]) -> Result<Html> {
    let mut attached: Vec<Sidecar> = Vec::new();
    for agent in agents.iter().take(MOST_AGENTS) {
        for state in ["live", "silent"] {
            attached.extend(
                visit
                    .items(&format!("/v1/sidecars?state={state}&limit=1000&agent_id={}", agent.id))
                    .await?,
            );
        }
    }
    let total = attached.len() as u64;
    attached.retain(|sidecar| !is_current(sidecar));
    let reached = total - attached.len() as u64;
    attached.truncate(MOST_SHOWN);
    let whose = if agents.len() > MOST_AGENTS {
        format!(" of its first {MOST_AGENTS} agents")
    } else {
        String::new()
    };
    let progress = match total {
        0 => ui::muted("No proxy is attached. Each takes the latest version when it starts."),
        _ => ui::block(
            "budget",
            html![
                format!(
                    "In force on {} of {}{whose}",
                    ui::count(reached),
                    ui::several(total, "sidecar")
                ),
                ui::meter(
                    if reached == total { "good" } else { "warn" },
                    "Sidecars reached",
                    reached as f64 / total as f64
                ),
            ],
        ),
    };
    Ok(ui::card_with(
        "Rollout",
        ui::link("/sidecars", "All sidecars"),
        html![progress, table(&attached)],
    ))
}
