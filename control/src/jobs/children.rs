//! The runs that a run starts.

use ferrule_api::{
    id,
    jobs::{Child, Leased, NewChild},
    registry::{Agents, Kind},
    runs::{NewRun, Routing, RunConfig},
};
use serde_json::value::to_raw_value;

use super::{checkpoints::checked_place, routing};
use crate::{
    catalog,
    error::{Error, Result},
    queue::{OUTPUT, Order, breaker, enqueue, held},
    runs::{self, Beginning},
    store::sql,
    tx::{Actor, Tx},
    web::{Body, Ctx, Json, find_id},
};

pub(super) async fn child(
    ctx: Ctx,
    Body(leased): Body<Leased<NewChild>, 8>,
) -> Result<Json<Child>> {
    let (mut tx, new) = (ctx.begin().await?, leased.body);
    let parent = held(&mut tx, ctx.id(), &leased.lease_id).await?;
    let place = format!("{} {}", ctx.id(), checked_place(&new.place)?);
    let id = match sql!("SELECT run_id AS value FROM jobs WHERE parent_place = ?", place)
        .value(&mut tx)
        .await?
    {
        Some(id) => id,
        None if !new.is_bound && parent.workflow_version_id.is_none() => {
            return Err(Error::bad_request(
                "only a workflow names an agent that its own does not bind",
            ));
        }
        None => match new.wanted.clone().filter(|_| !new.is_bound) {
            None => start(&mut tx, &ctx, place, new).await?,
            Some(wanted) => {
                let mut routing = routing::route(&mut tx, ctx.id(), &new.place, wanted).await?;
                if let Some(agent) = routing.choice.chosen.clone() {
                    let id = start(&mut tx, &ctx, place, NewChild { agent, ..new }).await?;
                    breaker::note_start(&mut tx, &id).await?;
                    routing.child_run_id = Some(id);
                }
                routing::record(&mut tx, ctx.id(), &routing).await?;
                match routing.child_run_id.take() {
                    Some(id) => id,
                    None => return tx.commit().await.and(Err(nobody_for(&routing))),
                }
            }
        },
    };
    let run = runs::run(&mut tx, &id).await?;
    let sealed = sql!("SELECT sealed_output AS value FROM jobs WHERE run_id = ?", id)
        .value::<Option<String>>(&mut tx)
        .await?
        .flatten();
    let has_ended = run.completed_at.is_some();
    // What the child has read may be in what it says.
    if has_ended && !run.labels.is_empty() {
        runs::spread_labels(&mut tx, ctx.id(), &run.labels).await?;
    }
    let output = sealed.map(|sealed| ctx.app.vault.open(&id, OUTPUT, &sealed)).transpose()?;
    tx.commit().await.map(|()| {
        Json(Child {
            id,
            agent: run.agent,
            status: run.status,
            status_reason: run.status_reason,
            has_ended,
            output,
            labels: run.labels,
        })
    })
}

fn nobody_for(routing: &Routing) -> Error {
    let wanted = routing.wanted.capabilities.join(", ");
    Error::not_found(match routing.choice.candidates.is_empty() {
        true => format!(
            "no agent has the capabilities {wanted}; list them under `capabilities` in one's file"
        ),
        false => {
            format!("every agent with the capabilities {wanted} is paused, or has its breaker open")
        }
    })
}

async fn start(tx: &mut Tx, ctx: &Ctx, place: String, new: NewChild) -> Result<String> {
    let parent = runs::run(&mut *tx, ctx.id()).await?;
    let agent = catalog::entry(&mut *tx, &parent.agent_id).await?;
    let current =
        agent.challenger_id.filter(|id| *id == parent.agent_version_id).unwrap_or(agent.version_id);
    if new.is_bound && !catalog::settings(&mut *tx, &current).await?.delegates.contains(&new.agent)
    {
        return Err(Error::bad_request(format!(
            "`{}` does not list that agent under `delegates`",
            parent.agent
        )));
    }
    let agent_id = find_id(&mut *tx, ctx.tenant_id(), Agents::NAME, &new.agent).await?;
    let agent_id = agent_id.ok_or_else(|| {
        Error::not_found(format!(
            "there is no agent `{}`; create it with `ferrule apply -f FILE`",
            new.agent
        ))
    })?;
    let (id, input) = (id::new("run")?, to_raw_value(&new.input)?);
    let run = NewRun {
        agent_id,
        input: Some(input.clone()),
        config: RunConfig {
            budget: new.timeout_ms.map(|limit| serde_json::json!({"max_wall_time_ms": limit})),
            ..RunConfig::default()
        },
        parent_run_id: Some(parent.id),
        eval: None,
    };
    runs::begin(tx, Actor::of(ctx), &id, Beginning::Delegated, run).await?;
    enqueue(
        tx,
        &id,
        Order {
            input,
            parent_place: Some(place),
            is_free: !new.is_bound,
            traceparent: new.traceparent,
            ..Order::default()
        },
    )
    .await
    .map(|()| id)
}
