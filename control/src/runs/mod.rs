//! Runs: the unit of budgets and labels.

mod forecast;
mod lifecycle;
mod limits;
mod progress;
mod signals;
mod steps;
mod training;

use ferrule_api::{
    Page, id,
    runs::{NewRun, Run, RunFilter, RunStatus},
};
pub(crate) use lifecycle::{
    Beginning, begin, cancel_challengers, check_version, end, reopen, set_status, standing,
};
pub(crate) use limits::{excuse_wait, limit_by_default};
pub(crate) use progress::{Progress, spread_labels};
pub(crate) use signals::{Counts, note_grounding};
pub(crate) use training::export as export_training;

use crate::{
    caller::{OPERATORS, READERS, RUN_READERS, RUNNERS},
    error::{Error, Result},
    jobs::{self, Order},
    registry,
    store::{self, Listing, On, Word, sql},
    tx::{Actor, Tx},
    vault::LOCKED,
    web::{Body, Created, Ctx, Json, List, OptionalBody, Query, Routes},
};

const COLUMNS: &str = "*, cost AS cost_cents_micro";

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/runs", RUN_READERS, "List runs", list);
    routes.add(
        "POST /v1/runs",
        RUNNERS,
        "Create a run: for a worker if it has an input and a model, or for a proxy to join",
        create,
    );
    routes.add("GET /v1/runs/{run_id}", RUN_READERS, "Get a run, with its usage and forecast", get);
    routes.add("POST /v1/runs/{run_id}/cancel", RUNNERS, "Cancel a run and its children", cancel);
    routes.add(
        "GET /v1/runs/{run_id}/steps",
        RUN_READERS,
        "List a run's calls, oldest first",
        steps::list,
    );
    routes.add(
        "GET /v1/runs/{run_id}/signals",
        RUN_READERS,
        "Get its firing rate, split of costs and grounding rate",
        signals::of_run,
    );
    routes.add(
        "GET /v1/registry/agents/{agent_id}/signals",
        RUN_READERS,
        "Get the same over its latest 100 runs that are not an eval's",
        signals::of_agent,
    );
    let summary = "Export a run's steps as state, action, observation and score, redacted";
    routes.add(
        "POST /v1/runs/{run_id}/training-signal",
        READERS,
        summary,
        |ctx, OptionalBody(asked): OptionalBody<_>| training::of_run(ctx, asked),
    );
    routes.add("GET /v1/runs/{run_id}/training-signal", READERS, summary, |ctx, Query(asked)| {
        training::of_run(ctx, asked)
    });
}

pub(crate) async fn run<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Run> {
    sql!("SELECT").then(sql!(COLUMNS)).then(sql!("FROM runs WHERE id = ?", id)).one(on).await
}

pub(crate) async fn list(
    ctx: Ctx,
    List(filter, paging): List<RunFilter>,
) -> Result<Json<Page<Run>>> {
    let rows = sql!("FROM runs WHERE tenant_id = ?", ctx.tenant_id())
        .and("agent_id = ?", registry::optional_agent_id(&ctx, filter.agent_id.as_deref()).await?)
        .and("project_id = ?", filter.project_id)
        .and("parent_run_id = ?", filter.parent_run_id)
        .and("workflow_id = ?", filter.workflow_id)
        .and("status = ?", filter.status.map(Word));
    let listing = Listing { columns: sql!(COLUMNS), rows, order: store::Order::NewestId("id") };
    listing.page(&ctx.app.db, paging, |run: &Run| run.id.clone()).await.map(Json)
}

async fn create(ctx: Ctx, Body(new): Body<NewRun>) -> Result<Created<Run>> {
    if new.eval.is_some() && !OPERATORS.contains(&ctx.caller.role) {
        return Err(Error::forbidden("only an operator starts the runs of an eval"));
    }
    let agent_id = registry::agent_id(&ctx, &new.agent_id).await?;
    let (mut tx, id) = (ctx.begin().await?, id::new("run")?);
    let mut order =
        new.input.clone().map(|input| Order::new(input, new.config.clone(), ctx.traceparent()));
    order
        .iter_mut()
        .for_each(|order| order.is_reserved = new.eval.as_ref().is_some_and(|eval| eval.reserved));
    begin(&mut tx, Actor::of(&ctx), &id, Beginning::Asked, NewRun { agent_id, ..new }).await?;
    if let Some(order) = order {
        offer_to_workers(&mut tx, &id, order).await?;
    }
    let created = run(&mut tx, &id).await?;
    tx.commit().await.map(|()| Created(created))
}

async fn offer_to_workers(tx: &mut Tx, id: &str, order: Order) -> Result<()> {
    let version = run(&mut *tx, id).await?.agent_version_id;
    let why_not = match registry::settings(&mut *tx, &version)
        .await?
        .default_model
        .or(order.config.model.clone())
    {
        None => "its agent has no `default_model`",
        Some(_) if tx.app().vault.is_locked() => LOCKED,
        Some(_) => return jobs::enqueue(tx, id, order).await,
    };
    sql!(
        "UPDATE runs SET status_reason = ? WHERE id = ?",
        format!("only a proxy can take this run, as {why_not}"),
        id
    )
    .run(tx)
    .await
    .map(drop)
}

pub(crate) async fn get(ctx: Ctx, (): ()) -> Result<Json<Run>> {
    run(&ctx.app.db, ctx.id()).await.map(Json)
}

pub(crate) async fn cancel(ctx: Ctx, (): ()) -> Result<Json<Run>> {
    let mut tx = ctx.begin().await?;
    let Run { status, completed_at, .. } = run(&mut tx, ctx.id()).await?;
    if completed_at.is_some() && status != RunStatus::Cancelled {
        return Err(Error::conflict("this run has ended already"));
    }
    end(&mut tx, Actor::of(&ctx), ctx.id(), RunStatus::Cancelled, None).await?;
    tx.commit().await?;
    get(ctx, ()).await
}
