//! Jobs: the runs that workers drive, and their checkpoints.

mod brief;
mod checkpoints;
mod children;
mod claim;
mod compare;
mod create;
mod news;
mod release;
mod replay;
mod routing;

use ferrule_api::{
    Page,
    jobs::{Job, JobFilter},
};

use crate::{
    caller::{OPERATORS, READERS, RUNNERS, WORKERS},
    error::Result,
    queue::COLUMNS,
    store::{self, Listing, Word, sql},
    web::{Ctx, Json, List, Routes},
};

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "POST /v1/runs",
        RUNNERS,
        "Create a run: for a worker if it has an input and a model, or for a proxy to join",
        create::create,
    );
    routes.add(
        "GET /v1/jobs",
        READERS,
        "List the runs that are for workers; `state=dead` gives the dead letters",
        list,
    );
    routes.add(
        "POST /v1/jobs/claim",
        WORKERS,
        "Take jobs; with none to take, answer empty once there may be one, within 20 s",
        claim::claim,
    );
    routes.add(
        "POST /v1/jobs/heartbeat",
        WORKERS,
        "Renew leases, and learn which are still held",
        claim::heartbeat,
    );
    routes.add(
        "POST /v1/jobs/{run_id}/brief",
        WORKERS,
        "Read a held run's input and checkpoints, unredacted",
        brief::brief,
    );
    routes.add(
        "POST /v1/jobs/{run_id}/children",
        WORKERS,
        "Start or find the child run for a place",
        children::child,
    );
    routes.add(
        "POST /v1/jobs/{run_id}/release",
        WORKERS,
        "End a held run, leave it waiting, or hand it back",
        release::release,
    );
    routes.add(
        "POST /v1/runs/{run_id}/steps/{step_id}",
        WORKERS,
        "Checkpoint a step",
        checkpoints::store,
    );
    routes.add(
        "POST /v1/runs/{run_id}/resume",
        OPERATORS,
        "Go on from the last checkpoint of a run that failed, ran out of budget or was cancelled",
        replay::resume,
    );
    routes.add(
        "POST /v1/runs/{run_id}/replay",
        OPERATORS,
        "Replay a run from its record, do one step again, or fork it",
        replay::replay,
    );
    routes.add(
        "GET /v1/runs/{run_id}/compare/{other_run_id}",
        READERS,
        "Compare two runs step by step",
        compare::compare,
    );
    routes.add(
        "GET /v1/runs/{run_id}/routing",
        READERS,
        "List the router's choices for a run's steps",
        routing::list,
    );
    routes.add("GET /v1/runs/{run_id}/events", READERS, "Follow a run and its descendants to its end, with their models' text; resumes from Last-Event-ID", news::follow);
    routes.add(
        "POST /v1/jobs/{run_id}/deltas",
        WORKERS,
        "Pass on more of a model's answer",
        news::post_delta,
    );
}

async fn list(ctx: Ctx, List(filter, paging): List<JobFilter>) -> Result<Json<Page<Job>>> {
    let rows = sql!("FROM jobs WHERE tenant_id = ?", ctx.tenant_id())
        .and("state = ?", filter.state.map(Word));
    let listing = Listing { columns: sql!(COLUMNS), rows, order: store::Order::NewestId("run_id") };
    listing.page(&ctx.app.db, paging, |job: &Job| job.run_id.clone()).await.map(Json)
}
