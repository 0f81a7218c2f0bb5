//! Agents, with their versions and their pause.

use ferrule_api::{
    Page as Listing,
    registry::{Agents, Entry, Of},
    usage::UsageReport,
};
use serde_json::Value;

use super::{analytics, policies, promotion, runs, sidecars, signals, versions};
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::Result,
};

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /agents", list);
    pages.add("GET /agents/{id}", show);
    pages.add("POST /agents/{id}/pause", |visit| switch(visit, "pause", "paused"));
    pages.add("POST /agents/{id}/resume", |visit| switch(visit, "resume", "resumed"));
}

/// The newest 200, by name.
pub(super) async fn all(visit: &Visit) -> Result<Vec<Entry>> {
    let mut agents: Vec<Entry> = visit
        .items::<Of<Agents>>("/v1/registry/agents?limit=200")
        .await?
        .into_iter()
        .map(|Of(agent, _)| agent)
        .collect();
    agents.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(agents)
}

pub(super) async fn names(visit: &Visit) -> Result<Vec<String>> {
    Ok(all(visit).await?.into_iter().map(|agent| agent.name).collect())
}

pub(super) fn none_yet() -> Html {
    let command = "printf 'name: helper\\nallowed_tools: [read_*]\\n' > helper.yaml\nferrule apply -f helper.yaml";
    ui::empty(
        "No agents yet",
        "An agent is a name and a policy. Its proxies take the policy from here, and report every call.",
        command,
    )
}

async fn switch(visit: Visit, verb: &str, done: &str) -> Result<Reply> {
    visit.act(&format!("POST /v1/registry/agents/{}/{verb}", visit.id), &()).await?;
    Ok(Reply::Go(format!("/agents/{}?done={done}", visit.id)))
}

fn state(agent: &Entry) -> Html {
    ui::badge(if agent.paused == Some(true) { "paused" } else { "active" })
}

async fn list(visit: Visit) -> Result<Reply> {
    let page: Listing<Of<Agents>> = visit.filtered("/v1/registry/agents", &[]).await?;
    let row = |Of(agent, _): &Of<Agents>| {
        [
            ui::stack(ui::link_to("/agents", &agent.name), agent.description.as_ref()),
            state(agent),
            policies::shared_by(agent)
                .map_or_else(|| ui::muted("Its own"), |policy| ui::link_to("/policies", policy)),
            agent.version.to_string().into(),
            ui::count(agent.calls).into(),
            ui::count(agent.refused).into(),
            ui::count(agent.threats).into(),
            agent.last_used_at.map_or_else(ui::nothing, ui::ago),
        ]
    };
    let table = ui::table(
        ["Agent", "State", "Policy", "#Version", "#Calls", "#Refused", "#Threats", "#Last call"],
        page.items.iter().map(row),
    );
    Page::new(
        "Agents",
        "Counts are over all time.",
        ui::live("agents", html![ui::or_else(table, none_yet()), visit.pager(&page, "More")]),
    )
    .reply()
}

async fn show(visit: Visit) -> Result<Reply> {
    let path = format!("/v1/registry/agents/{}", visit.id);
    let agent: Entry = visit.get(&path).await?;
    let targets = [
        ui::address("/v1/usage", &[("agent", &agent.name)]),
        format!("/v1/runs?limit=5&agent_id={}", agent.id),
    ];
    let (gate, measures, usage, recent, rollout, history) = tokio::try_join!(
        promotion::card(&visit, &agent),
        signals::card(&visit, &path),
        visit.get::<UsageReport>(&targets[0]),
        visit.items(&targets[1]),
        sidecars::rollout(&visit, std::slice::from_ref(&agent)),
        versions::history(&visit, &versions::AGENT, &agent),
    )?;
    let body = html![
        gate,
        rollout,
        measures,
        (!usage.agents.is_empty()).then(|| analytics::charts(&usage, analytics::OF_AN_AGENT)),
        ui::block("halves", html![versions::current(&agent)?, history]),
        (!recent.is_empty()).then(|| ui::card_with(
            "Latest runs",
            ui::link(ui::address("/runs", &[("agent_id", &agent.name)]), "All its runs"),
            runs::table(&recent)
        )),
    ];
    let lead = ui::dotted([
        state(&agent),
        format!("Version {}", agent.version).into(),
        agent.spec.get("default_model").and_then(Value::as_str).map(ui::code).into(),
        policies::shared_by(&agent)
            .map(|policy| html!["Under ", ui::link_to("/policies", policy)])
            .into(),
        agent.description.as_ref().into(),
    ]);
    let (verb, tone, label, question) = match agent.paused {
        Some(true) => ("resume", "plain", "Resume", ""),
        _ => (
            "pause",
            "danger",
            "Pause",
            "Pause this agent? Its proxies will refuse every call until it is resumed.",
        ),
    };
    let pause = visit.action(
        &format!("POST {path}/{verb}"),
        &format!("/agents/{}/{verb}", visit.id),
        tone,
        label,
        question,
    );
    Page { polls: true, ..Page::new(&agent.name, lead, ui::live("agent", body)) }
        .with_actions(html![pause, versions::edit_link(&visit, &versions::AGENT)])
        .reply()
}
