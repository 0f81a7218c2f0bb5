//! Jobs: the runs that workers drive, and their checkpoints.

mod brief;
mod checkpoints;
mod children;
mod claim;
mod compare;
mod news;
mod queue;
mod release;
mod replay;
mod routing;
mod streams;

use ferrule_api::{
    Page,
    jobs::{Job, JobFilter, JobState, Replay},
};
use jiff::Timestamp;
pub(crate) use queue::{Order, close, enqueue, forget_before, give_to_proxy, wake};
pub(crate) use release::end;
use serde::Deserialize;
use serde_json::Value;

use crate::{
    caller::{OPERATORS, READERS, WORKERS},
    error::{Error, Result},
    store::{self, Listing, On, Word, sql},
    web::{Ctx, Json, List, Routes},
};

/// Without what is sealed, which can be large.
const COLUMNS: &str = "run_id, agent_id, workflow_version_id, replay_json, memory_json, checkpoints, checkpoint_bytes,
    state, due_at, idle_since_at, lease_id, worker, sidecar_id, stream_entry, deliveries, resumes, last_error, trial_flag";
/// The places of a job's own sealed columns. No checkpoint's has a space.
const ORDER: &str = "the order";
const OUTPUT: &str = "the output";

pub(crate) fn routes(routes: &mut Routes) {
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

#[derive(Deserialize)]
pub(crate) struct Row {
    run_id: String,
    workflow_version_id: Option<String>,
    replay: Option<Replay>,
    memory: Value,
    checkpoints: u64,
    checkpoint_bytes: u64,
    state: JobState,
    idle_since_at: Option<Timestamp>,
    lease_id: Option<String>,
    worker: Option<String>,
    sidecar_id: Option<String>,
    stream_entry: Option<String>,
    deliveries: u64,
    resumes: u64,
    last_error: Option<String>,
    trial: Option<bool>,
}

async fn row<'a>(on: impl Into<On<'a>>, run_id: &str) -> Result<Option<Row>> {
    sql!("SELECT")
        .then(sql!(COLUMNS))
        .then(sql!("FROM jobs WHERE run_id = ?", run_id))
        .optional(on)
        .await
}

/// A lease that has run out still holds until another worker takes the job.
pub(crate) async fn held<'a>(on: impl Into<On<'a>>, run_id: &str, lease_id: &str) -> Result<Row> {
    let job = row(on, run_id).await?;
    job.filter(|job| job.state == JobState::Held && job.lease_id.as_deref() == Some(lease_id))
        .ok_or_else(not_held)
}

/// Keeps the gate of a worker that has lost its run from getting budget or approvals.
pub(crate) async fn check_gate<'a>(
    on: impl Into<On<'a>>,
    run_id: &str,
    sidecar_id: &str,
) -> Result<()> {
    let job = row(on, run_id).await?;
    job.filter(|job| job.state == JobState::Held && job.sidecar_id.as_deref() == Some(sidecar_id))
        .map(drop)
        .ok_or_else(not_held)
}

fn not_held() -> Error {
    Error::conflict("this worker does not hold the run: it has ended, or another has taken it")
}

async fn list(ctx: Ctx, List(filter, paging): List<JobFilter>) -> Result<Json<Page<Job>>> {
    let rows = sql!("FROM jobs WHERE tenant_id = ?", ctx.tenant_id())
        .and("state = ?", filter.state.map(Word));
    let listing = Listing { columns: sql!(COLUMNS), rows, order: store::Order::NewestId("run_id") };
    listing.page(&ctx.app.db, paging, |job: &Job| job.run_id.clone()).await.map(Json)
}

/// Ending a standing run would hand the agent a fresh budget, so there only the gate stops.
pub(crate) async fn end_by_rule(
    tx: &mut crate::tx::Tx,
    actor: crate::tx::Actor<'_>,
    run_id: &str,
    is_driven: bool,
) -> Result<()> {
    let (status, reason) = (ferrule_api::runs::RunStatus::PolicyBlocked, Some("a rule ended it"));
    match (crate::runs::run(&mut *tx, run_id).await?.standing, is_driven) {
        (true, _) => Ok(()),
        (false, true) => end(tx, actor, run_id, status, reason).await,
        (false, false) => crate::runs::end(tx, actor, run_id, status, reason).await,
    }
}
