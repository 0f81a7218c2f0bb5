//! Runs: the unit of budgets and labels.

mod forecast;
mod lifecycle;
mod limits;
mod progress;
mod signals;
mod steps;
mod training;

use ferrule_api::{
    Page,
    runs::{Run, RunFilter},
};
pub(crate) use lifecycle::{Beginning, begin, check_version, family, reopen, set_status, standing};
pub(crate) use limits::{excuse_wait, limit_by_default};
pub(crate) use progress::{Progress, spread_labels};
pub(crate) use signals::{Counts, note_grounding};
pub(crate) use training::export as export_training;

use crate::{
    caller::{READERS, RUN_READERS},
    catalog,
    error::Result,
    store::{self, Listing, On, Word, sql},
    web::{Ctx, Json, List, OptionalBody, Query, Routes},
};

const COLUMNS: &str = "*, cost AS cost_cents_micro";

/// Whose records they are: a proxy's, or those of control's own gate for a run.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub(crate) id: &'a str,
    pub(crate) agent_id: &'a str,
    pub(crate) run_id: &'a str,
    pub(crate) driven: bool,
}

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/runs", RUN_READERS, "List runs", list);
    routes.add("GET /v1/runs/{run_id}", RUN_READERS, "Get a run, with its usage and forecast", get);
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
        .and("agent_id = ?", catalog::optional_agent_id(&ctx, filter.agent_id.as_deref()).await?)
        .and("project_id = ?", filter.project_id)
        .and("parent_run_id = ?", filter.parent_run_id)
        .and("workflow_id = ?", filter.workflow_id)
        .and("status = ?", filter.status.map(Word));
    let listing = Listing { columns: sql!(COLUMNS), rows, order: store::Order::NewestId("id") };
    listing.page(&ctx.app.db, paging, |run: &Run| run.id.clone()).await.map(Json)
}

pub(crate) async fn get(ctx: Ctx, (): ()) -> Result<Json<Run>> {
    run(&ctx.app.db, ctx.id()).await.map(Json)
}
