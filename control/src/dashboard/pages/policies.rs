//! Policies: those that agents share, and each agent's own.

use ferrule_api::{
    Client, Page as Listing,
    registry::{Entry, Of, Policies},
    security::AirlockView,
};
use serde_json::Value;

use super::{agents, sidecars, versions};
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
    pages.add("GET /policies", list);
    pages.add("GET /policies/{id}", show);
}

/// The name or the id of the shared policy that an agent uses.
pub(super) fn shared_by(agent: &Entry) -> Option<&str> {
    agent.spec.get("policy").and_then(Value::as_str)
}

fn uses(agent: &Entry, policy: &Entry) -> bool {
    shared_by(agent).is_some_and(|named| named == policy.name || named == policy.id)
}

async fn list(visit: Visit) -> Result<Reply> {
    let (agents, shared) = tokio::try_join!(
        agents::all(&visit),
        visit.filtered::<Listing<Of<Policies>>>("/v1/policies", &[])
    )?;
    let AirlockView { overrides, .. } = visit.get("/v1/security/config").await?;
    let row = |list: &str, policy: &Entry, users: Html| {
        [
            ui::stack(ui::link_to(list, &policy.name), policy.description.as_ref()),
            users,
            ui::badge(
                overrides
                    .get("mode")
                    .or(policy.spec.pointer("/airlock/mode"))
                    .and_then(Value::as_str)
                    .unwrap_or("shadow"),
            ),
            policy
                .spec
                .get("rules")
                .and_then(Value::as_array)
                .map_or(0, Vec::len)
                .to_string()
                .into(),
            policy.version.to_string().into(),
            ui::ago(policy.updated_at),
            ui::link_button(
                format!("{list}/{}/edit", Client::segment(&policy.name)),
                if visit.may("POST /v1/policies") { "Edit" } else { "Try a draft" },
            ),
        ]
    };
    let users = |policy: &Entry| {
        ui::or_else(
            ui::dotted(
                agents
                    .iter()
                    .filter(|agent| uses(agent, policy))
                    .map(|agent| ui::link_to("/agents", &agent.name)),
            ),
            ui::muted("No agent"),
        )
    };
    let own = agents
        .iter()
        .filter(|agent| shared_by(agent).is_none() && !visit.has_any(&[]))
        .map(|agent| row("/agents", agent, ui::muted("This agent alone")));
    let rows =
        own.chain(shared.items.iter().map(|Of(policy, _)| row("/policies", policy, users(policy))));
    let table =
        ui::table(["Policy", "Binds", "Airlock", "#Rules", "#Version", "#Changed", "#Draft"], rows);
    let none = ui::empty(
        "No policies yet",
        "A file with a name is an agent and its policy. One without is a policy that agents can share.",
        "ferrule apply -f policy.yaml",
    );
    let new =
        visit.may("POST /v1/policies").then(|| ui::primary_link("/policies/-/new", "New policy"));
    Page::new(
        "Policies",
        "What nothing allows is denied.",
        ui::live("policies", html![ui::or_else(table, none), visit.pager(&shared, "More")]),
    )
    .with_actions(new.into())
    .reply()
}

async fn show(visit: Visit) -> Result<Reply> {
    let policy: Entry = visit.get(&format!("/v1/policies/{}", visit.id)).await?;
    let mut users = agents::all(&visit).await?;
    users.retain(|agent| uses(agent, &policy));
    let binds = ui::or_else(
        ui::dotted(users.iter().map(|agent| ui::link_to("/agents", &agent.name))),
        html!["no agent; one uses it with ", ui::code(format!("policy: {}", policy.name))],
    );
    let body = html![
        sidecars::rollout(&visit, &users).await?,
        versions::current(&policy)?,
        versions::history(&visit, &versions::POLICY, &policy).await?
    ];
    let page = Page::new(
        &policy.name,
        html![format!("Version {}, which binds ", policy.version), binds],
        ui::live("policy", body),
    );
    Page { polls: true, ..page }
        .with_actions(versions::edit_link(&visit, &versions::POLICY))
        .reply()
}
