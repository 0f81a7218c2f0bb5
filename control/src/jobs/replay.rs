//! Going on with a run that has stopped, and making a new run from another's record.

use ferrule_api::{
    id,
    jobs::{JobState, Replay},
    runs::{NewReplay, NewRun, Run, RunConfig, RunStatus},
};
use serde::Deserialize;
use serde_json::json;

use super::brief::order;
use crate::{
    error::{Error, Result},
    queue::{ORDER, Order, enqueue, put, row},
    runs::{self, Beginning},
    store::{Stored, sql},
    tx::{Actor, Event, Tx},
    web::{Body, Created, Ctx, Json},
};

pub(super) async fn resume(ctx: Ctx, Body(changes): Body<RunConfig>) -> Result<Json<Run>> {
    let (mut tx, mut waiting) = (ctx.begin().await?, vec![(ctx.id().to_owned(), changes)]);
    while let Some((id, changes)) = waiting.pop() {
        reopen(&mut tx, &ctx, &id, changes).await?;
        // Or their work would be done again from the start, by new children.
        let stopped_with_it = sql!(
            "SELECT r.id AS value FROM runs r JOIN jobs j ON j.run_id = r.id
             WHERE r.parent_run_id = ? AND j.parent_place IS NOT NULL AND r.completed_at IS NOT NULL AND r.status IN ('cancelled', 'budget_killed')
             AND NOT EXISTS (SELECT 1 FROM checkpoints c WHERE c.run_id = r.parent_run_id AND c.run_id || ' ' || c.place = j.parent_place)",
            id,
        );
        waiting.extend(
            stopped_with_it
                .values(&mut tx)
                .await?
                .into_iter()
                .map(|child| (child, RunConfig::default())),
        );
    }
    let resumed = runs::run(&mut tx, ctx.id()).await?;
    tx.commit().await.map(|()| Json(resumed))
}

async fn reopen(tx: &mut Tx, ctx: &Ctx, id: &str, changes: RunConfig) -> Result<()> {
    let (run, earlier) = (runs::run(&mut *tx, id).await?, order(&ctx.app, &mut *tx, id).await?);
    let is_resumable = run.completed_at.is_some()
        && [RunStatus::Failed, RunStatus::BudgetKilled, RunStatus::Cancelled].contains(&run.status);
    let job = row(&mut *tx, id).await?.filter(|_| is_resumable);
    let job = job.ok_or_else(|| {
        Error::conflict(
            "only a run that has failed, run out of budget or been cancelled can be resumed",
        )
    })?;
    let order = Order { config: changes.or(earlier.config), ..earlier };
    runs::reopen(tx, &run, &order.config).await?;
    runs::limit_by_default(tx, id).await?;
    let sealed = ctx.app.vault.seal(id, ORDER, &order)?;
    sql!(
        "UPDATE jobs SET sealed_order = ?, resumes = resumes + 1, deliveries = 0 WHERE run_id = ?",
        sealed,
        id
    )
    .run(&mut *tx)
    .await?;
    put(tx, &job, JobState::Ready, tx.now, run.completed_at).await?;
    let config = runs::run(&mut *tx, id).await?.config;
    tx.audit(
        &Event::new(Actor::of(ctx), "run.resumed", id, &json!({"config": config}))?
            .in_run(&run.agent, id),
    )
}

pub(super) async fn replay(ctx: Ctx, Body(new): Body<NewReplay>) -> Result<Created<Run>> {
    let (mut tx, id) = (ctx.begin().await?, id::new("run")?);
    let (source, earlier) =
        (runs::run(&mut tx, ctx.id()).await?, order(&ctx.app, &mut tx, ctx.id()).await?);
    let replay = match (new.step, new.from) {
        (None, None) => Replay::Whole,
        (Some(step), None) => {
            Replay::Step { place: checkpoint(&mut tx, &source.id, step).await?.place }
        }
        (None, Some(0)) => Replay::Fork { after: 0 },
        (None, Some(step)) => {
            Replay::Fork { after: checkpoint(&mut tx, &source.id, step).await?.number }
        }
        (Some(_), Some(_)) => return Err(Error::bad_request("give `step` or `from`, not both")),
    };
    if source.eval && replay != Replay::Whole {
        runs::check_version(&mut tx, &source.agent_id, &source.agent_version_id).await?;
    }
    let (input, config) = (new.input.unwrap_or(earlier.input), new.config.or(earlier.config));
    let run = NewRun {
        agent_id: source.agent_id,
        input: Some(input.clone()),
        config: config.clone(),
        parent_run_id: None,
        eval: None,
    };
    runs::begin(&mut tx, Actor::of(&ctx), &id, Beginning::Asked, run).await?;
    // It holds what the other run has read.
    sql!(
        "UPDATE runs SET replay_of = ?, agent_version_id = ?, eval_flag = ?, workflow_id = ?, labels_json = ? WHERE id = ?",
        source.id, source.agent_version_id, source.eval, source.workflow_id, Stored(&source.labels), id,
    )
    .run(&mut tx)
    .await?;
    if replay == Replay::Whole {
        super::routing::reconsider(&mut tx, &source.id, &id).await?;
    }
    let workflow_version_id =
        row(&mut tx, &source.id).await?.and_then(|job| job.workflow_version_id);
    enqueue(
        &mut tx,
        &id,
        Order {
            input,
            config,
            workflow_version_id,
            replay: Some(replay),
            traceparent: ctx.traceparent(),
            ..Order::default()
        },
    )
    .await?;
    let created = runs::run(&mut tx, &id).await?;
    tx.commit().await.map(|()| Created(created))
}

#[derive(Deserialize)]
struct Found {
    place: String,
    number: u64,
}

async fn checkpoint(tx: &mut Tx, run_id: &str, step: u64) -> Result<Found> {
    let found = sql!(
        "SELECT place, number FROM checkpoints WHERE run_id = ? AND step_number = ?",
        run_id,
        step
    )
    .optional(tx)
    .await?;
    found.ok_or_else(|| {
        Error::bad_request(format!(
            "step {step} has no checkpoint; it failed, is under way, or only asked for approval"
        ))
    })
}
