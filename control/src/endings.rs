//! Ending a run, with all that hangs on it: its job, its requests for approval and its children.

use ferrule_api::runs::{Run, RunStatus};
use serde_json::json;

use crate::{
    approvals,
    caller::RUNNERS,
    catalog,
    error::{Error, Result},
    queue, runs,
    store::{Word, sql},
    tx::{Actor, Event, Tx},
    web::{Ctx, Json, Routes},
};

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("POST /v1/runs/{run_id}/cancel", RUNNERS, "Cancel a run and its children", cancel);
}

pub(crate) async fn cancel(ctx: Ctx, (): ()) -> Result<Json<Run>> {
    let mut tx = ctx.begin().await?;
    let Run { status, completed_at, .. } = runs::run(&mut tx, ctx.id()).await?;
    if completed_at.is_some() && status != RunStatus::Cancelled {
        return Err(Error::conflict("this run has ended already"));
    }
    end(&mut tx, Actor::of(&ctx), ctx.id(), RunStatus::Cancelled, None).await?;
    tx.commit().await?;
    runs::get(ctx, ()).await
}

/// Cancelling also ends the run's descendants.
pub(crate) async fn end(
    tx: &mut Tx,
    actor: Actor<'_>,
    id: &str,
    status: RunStatus,
    reason: Option<&str>,
) -> Result<()> {
    let action = match status {
        RunStatus::Cancelled => "run.cancelled",
        RunStatus::Completed => "run.completed",
        _ => "run.failed",
    };
    let family = runs::family(tx, id)
        .await?
        .into_iter()
        .filter(|run| run.id == id || status == RunStatus::Cancelled);
    for run in family.filter(|run| run.completed_at.is_none()) {
        sql!(
            "UPDATE runs SET status = ?, status_reason = ?, completed_at = ? WHERE id = ?",
            Word(status),
            reason,
            tx.now,
            run.id
        )
        .run(&mut *tx)
        .await?;
        tx.audit(
            &Event::new(actor, action, &run.id, &json!({"reason": reason}))?
                .in_run(&run.agent, &run.id),
        )?;
        if status == RunStatus::Cancelled {
            approvals::withdraw_for_run(tx, &run.id).await?;
        }
        queue::close(tx, &run.id).await?;
        catalog::wake_proxies(tx, &run.agent_id).await?;
    }
    Ok(())
}

/// Nobody is left to use the run's approvals or to read its children's answers.
pub(crate) async fn end_driven(
    tx: &mut Tx,
    actor: Actor<'_>,
    id: &str,
    status: RunStatus,
    reason: Option<&str>,
) -> Result<()> {
    let children = sql!(
        "SELECT r.id AS value FROM runs r JOIN jobs j ON j.run_id = r.id WHERE r.parent_run_id = ? AND r.completed_at IS NULL AND j.parent_place IS NOT NULL",
        id
    );
    for child in children.values::<String>(&mut *tx).await? {
        end(tx, actor, &child, RunStatus::Cancelled, Some("its parent has ended")).await?;
    }
    end(tx, actor, id, status, reason).await?;
    approvals::withdraw_for_run(tx, id).await
}

/// Ending a standing run would hand the agent a fresh budget, so there only the gate stops.
pub(crate) async fn end_by_rule(
    tx: &mut Tx,
    actor: Actor<'_>,
    run_id: &str,
    is_driven: bool,
) -> Result<()> {
    let (status, reason) = (RunStatus::PolicyBlocked, Some("a rule ended it"));
    match (runs::run(&mut *tx, run_id).await?.standing, is_driven) {
        (true, _) => Ok(()),
        (false, true) => end_driven(tx, actor, run_id, status, reason).await,
        (false, false) => end(tx, actor, run_id, status, reason).await,
    }
}

/// They would go on under the champion's policy, which their prompt was never given.
pub(crate) async fn cancel_challengers(tx: &mut Tx, agent_id: &str) -> Result<()> {
    let open = sql!(
        "SELECT r.id AS value FROM runs r JOIN agents a ON a.id = r.agent_id
         WHERE a.id = ? AND r.agent_version_id = a.challenger_id AND r.completed_at IS NULL",
        agent_id
    );
    for id in open.values::<String>(&mut *tx).await? {
        end(
            tx,
            Actor::SYSTEM,
            &id,
            RunStatus::Cancelled,
            Some("its version is no longer the challenger"),
        )
        .await?;
    }
    Ok(())
}
