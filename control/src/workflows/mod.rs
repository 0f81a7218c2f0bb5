//! Runs of workflows. Each is a run like any other, whose worker follows the workflow's steps.

mod executions;

use ferrule_api::{
    Page, id,
    registry::{Agents, Kind, Workflows},
    runs::{NewRun, Run, RunFilter},
    workflows::NewWorkflowRun,
};
use serde_json::{Value, json, value::to_raw_value};

use crate::{
    caller::{RUN_READERS, RUNNERS},
    catalog, endings,
    error::{Error, Result},
    queue::{self, Order},
    runs::{self, Beginning},
    store::sql,
    tx::Actor,
    web::{Body, Created, Ctx, Json, List, Routes, find_id},
};

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/workflows/{workflow_id}/runs", RUN_READERS, "List a workflow's runs", list);
    routes.add("POST /v1/workflow-runs", RUNNERS, "Run a workflow", create);
    routes.add(
        "GET /v1/workflow-runs/{workflow_run_id}",
        RUN_READERS,
        "Get a workflow's run",
        runs::get,
    );
    routes.add(
        "POST /v1/workflow-runs/{workflow_run_id}/cancel",
        RUNNERS,
        "Cancel a workflow's run",
        endings::cancel,
    );
    executions::routes(routes);
}

async fn list(ctx: Ctx, List(filter, paging): List<RunFilter>) -> Result<Json<Page<Run>>> {
    let filter = RunFilter { workflow_id: Some(ctx.id().into()), ..filter };
    runs::list(ctx, List(filter, paging)).await
}

async fn create(ctx: Ctx, Body(new): Body<NewWorkflowRun>) -> Result<Created<Run>> {
    let (mut tx, id) = (ctx.begin().await?, id::new("run")?);
    let found = find_id(&mut tx, ctx.tenant_id(), Workflows::NAME, &new.workflow_id).await?;
    let found = found.ok_or_else(|| {
        Error::not_found("there is no such workflow; create it with `ferrule apply -f FILE`")
    })?;
    let workflow = catalog::entry(&mut tx, &found).await?;
    let agent = new
        .agent_id
        .as_deref()
        .or(workflow.spec.get("agent").and_then(Value::as_str))
        .unwrap_or(&workflow.name);
    let agent_id = find_id(&mut tx, ctx.tenant_id(), Agents::NAME, agent).await?.ok_or_else(|| {
        Error::not_found(format!("a workflow runs under an agent's policy, and there is no agent `{agent}`; apply it, or name another in the workflow's `agent`"))
    })?;
    let input = new.input.map_or_else(|| to_raw_value(&json!({})), Ok)?;
    let run = NewRun {
        agent_id,
        input: Some(input.clone()),
        config: new.config.clone(),
        parent_run_id: None,
        eval: None,
    };
    runs::begin(&mut tx, Actor::of(&ctx), &id, Beginning::Asked, run).await?;
    sql!("UPDATE runs SET workflow_id = ? WHERE id = ?", workflow.id, id).run(&mut tx).await?;
    let mut order = Order::new(input, new.config, ctx.traceparent());
    order.workflow_version_id = Some(workflow.version_id);
    queue::enqueue(&mut tx, &id, order).await?;
    let created = runs::run(&mut tx, &id).await?;
    tx.commit().await.map(|()| Created(created))
}
