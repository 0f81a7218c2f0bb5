//! The attempts at a workflow's steps, for people. A worker goes on from checkpoints, not from these.

use ferrule_api::{
    Page, id,
    jobs::{Leased, MAX_SHOWN_BYTES},
    workflows::{Execution, ExecutionResult, ExecutionStatus, NewExecution},
};
use ferrule_engine::{
    json::{Json as JsonText, Strictness},
    redact, text,
};
use serde_json::json;

use crate::{
    caller::{RUN_READERS, WORKERS},
    error::{Error, Result},
    queue, runs,
    store::{Listing, Order, Stored, Word, sql},
    tx::{Actor, Event},
    web::{Body, Created, Ctx, Json, List, Routes},
};

pub(super) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/workflow-runs/{workflow_run_id}/executions",
        RUN_READERS,
        "List the attempts at its steps, oldest first",
        list,
    );
    routes.add(
        "POST /v1/workflow-runs/{workflow_run_id}/executions",
        WORKERS,
        "Begin an attempt at a step",
        create,
    );
    routes.add(
        "POST /v1/workflow-runs/{workflow_run_id}/executions/{execution_id}",
        WORKERS,
        "Say how an attempt ended, or that it waits",
        submit,
    );
}

async fn list(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Execution>>> {
    let listing = Listing {
        columns: sql!("*"),
        rows: sql!("FROM executions WHERE workflow_run_id = ?", ctx.id()),
        order: Order::Lowest("number"),
    };
    listing
        .page(&ctx.app.db, paging, |execution: &Execution| execution.number.to_string())
        .await
        .map(Json)
}

async fn create(ctx: Ctx, Body(leased): Body<Leased<NewExecution>>) -> Result<Created<Execution>> {
    let (mut tx, new) = (ctx.begin().await?, leased.body);
    queue::held(&mut tx, ctx.id(), &leased.lease_id).await?;
    let count: Option<u64> =
        sql!("SELECT COUNT(*) AS value FROM executions WHERE workflow_run_id = ?", ctx.id())
            .value(&mut tx)
            .await?;
    let execution = sql!(
        "INSERT INTO executions (id, tenant_id, workflow_run_id, number, step_id, step_type, attempt, status, started_at) VALUES (?, ?, ?, ?, ?, ?, ?, 'running', ?)
         ON CONFLICT (workflow_run_id, step_id, attempt) DO UPDATE SET status = excluded.status, error = NULL, completed_at = NULL RETURNING *",
        id::new("exe")?, tx.tenant_id, ctx.id(), count, text::prefix(&new.step_id, 256), Word(new.step_type), new.attempt, tx.now,
    );
    let execution = execution.one(&mut tx).await?;
    tx.commit().await.map(|()| Created(execution))
}

async fn submit(ctx: Ctx, Body(leased): Body<Leased<ExecutionResult>>) -> Result<Json<Execution>> {
    let (mut tx, ExecutionResult { status, output, error }) = (ctx.begin().await?, leased.body);
    queue::held(&mut tx, ctx.id(), &leased.lease_id).await?;
    let output = output
        .as_ref()
        .map(|output| JsonText::parse(output.get().as_bytes(), Strictness::LENIENT))
        .transpose()
        .map_err(Error::bad_request)?;
    let error = error.map(|error| text::prefix(&redact::text(&error), MAX_SHOWN_BYTES).to_owned());
    let has_ended = !matches!(status, ExecutionStatus::Running | ExecutionStatus::WaitingApproval);
    let execution: Execution = sql!(
        "UPDATE executions SET status = ?, output_json = ?, error = ?, completed_at = ? WHERE id = ? AND workflow_run_id = ? RETURNING *",
        Word(status), output.map(|output| Stored(redact::arguments(output, MAX_SHOWN_BYTES))), error, has_ended.then_some(tx.now), ctx.last_id(), ctx.id(),
    )
    .one(&mut tx)
    .await?;
    let (run, details) = (
        runs::run(&mut tx, ctx.id()).await?,
        json!({"step": execution.step_id, "attempt": execution.attempt, "status": status, "error": error}),
    );
    tx.audit(
        &Event::new(Actor::of(&ctx), "execution.updated", &execution.id, &details)?
            .in_run(&run.agent, &run.id),
    )?;
    tx.commit().await.map(|()| Json(execution))
}
