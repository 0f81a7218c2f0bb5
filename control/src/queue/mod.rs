//! How jobs enter the queue, return to it and leave it.

pub(crate) mod breaker;
pub(crate) mod streams;

use ferrule_api::{
    Raw,
    jobs::{JobState, Replay},
    runs::RunConfig,
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    error::{Error, Result},
    runs,
    store::{On, Stored, Word, sql},
    tx::Tx,
};

/// Without what is sealed, which can be large.
pub(crate) const COLUMNS: &str = "run_id, agent_id, workflow_version_id, replay_json, memory_json, checkpoints, checkpoint_bytes,
    state, due_at, idle_since_at, lease_id, worker, sidecar_id, stream_entry, deliveries, resumes, last_error, trial_flag";
/// The places of a job's own sealed columns. No checkpoint's has a space.
pub(crate) const ORDER: &str = "the order";
pub(crate) const OUTPUT: &str = "the output";

#[derive(Deserialize)]
pub(crate) struct Row {
    pub(crate) run_id: String,
    pub(crate) workflow_version_id: Option<String>,
    pub(crate) replay: Option<Replay>,
    pub(crate) memory: Value,
    pub(crate) checkpoints: u64,
    pub(crate) checkpoint_bytes: u64,
    pub(crate) state: JobState,
    pub(crate) idle_since_at: Option<Timestamp>,
    pub(crate) lease_id: Option<String>,
    pub(crate) worker: Option<String>,
    pub(crate) sidecar_id: Option<String>,
    pub(crate) stream_entry: Option<String>,
    pub(crate) deliveries: u64,
    pub(crate) resumes: u64,
    pub(crate) last_error: Option<String>,
    pub(crate) trial: Option<bool>,
}

/// What a run is to do. Its JSON is a stored format.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) input: Raw,
    pub(crate) config: RunConfig,
    pub(crate) traceparent: Option<String>,
    #[serde(skip)]
    pub(crate) workflow_version_id: Option<String>,
    #[serde(skip)]
    pub(crate) is_reserved: bool,
    #[serde(skip)]
    pub(crate) replay: Option<Replay>,
    #[serde(skip)]
    pub(crate) parent_place: Option<String>,
    /// Whether the parent's agent does not bind it, as when a workflow names the child's agent.
    #[serde(skip)]
    pub(crate) is_free: bool,
}

impl Order {
    pub(crate) fn new(input: Raw, config: RunConfig, traceparent: Option<String>) -> Self {
        Self { input, config, traceparent, ..Self::default() }
    }
}

pub(crate) async fn row<'a>(on: impl Into<On<'a>>, run_id: &str) -> Result<Option<Row>> {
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

/// For a run that has just begun.
pub(crate) async fn enqueue(tx: &mut Tx, run_id: &str, order: Order) -> Result<()> {
    let sealed = tx.app().vault.seal(run_id, ORDER, &order)?;
    sql!(
        "INSERT INTO jobs (run_id, tenant_id, agent_id, root_id, reserved_flag, parent_place, workflow_version_id, replay_json, sealed_order, state, due_at, idle_since_at)
         SELECT r.id, r.tenant_id, r.agent_id, COALESCE(p.root_id, r.id), COALESCE(p.reserved_flag, ?), ?, ?, ?, ?, 'ready', ?, ?
         FROM runs r LEFT JOIN jobs p ON p.run_id = r.parent_run_id WHERE r.id = ?",
        order.is_reserved, order.parent_place, order.workflow_version_id, order.replay.as_ref().map(Stored), sealed, tx.now, tx.now, run_id,
    )
    .run(&mut *tx)
    .await?;
    sql!(
        "INSERT INTO run_bounds (run_id, agent_id) SELECT r.id, b.agent_id FROM runs r JOIN run_bounds b ON b.run_id = COALESCE(r.replay_of, r.parent_run_id) WHERE r.id = ?
         UNION SELECT r.id, p.agent_id FROM runs r JOIN runs p ON p.id = r.parent_run_id WHERE r.id = ? AND ? = 0",
        run_id, run_id, order.is_free,
    )
    .run(&mut *tx)
    .await?;
    streams::offer(tx, run_id);
    Ok(())
}

/// Takes a job from its worker, if it has one.
pub(crate) async fn put(
    tx: &mut Tx,
    job: &Row,
    state: JobState,
    due_at: Timestamp,
    idle_since: Option<Timestamp>,
) -> Result<()> {
    sql!("UPDATE jobs SET state = ?, due_at = ?, idle_since_at = ?, lease_id = NULL, stream_entry = NULL WHERE run_id = ?", Word(state), due_at, idle_since, job.run_id)
        .run(&mut *tx)
        .await?;
    streams::acknowledge(tx, job.stream_entry.clone().into_iter().collect());
    if state == JobState::Ready {
        streams::offer(tx, &job.run_id);
    }
    Ok(())
}

/// Queues the jobs that wait for a request for approval or a run, which now has its answer.
pub(crate) async fn wake(tx: &mut Tx, on_id: &str) -> Result<()> {
    for run_id in sql!("SELECT DISTINCT run_id AS value FROM job_waits WHERE on_id = ?", on_id)
        .values::<String>(&mut *tx)
        .await?
    {
        if let Some(job) =
            row(&mut *tx, &run_id).await?.filter(|job| job.state == JobState::Waiting)
        {
            put(tx, &job, JobState::Ready, tx.now, job.idle_since_at.or(Some(tx.now))).await?;
        }
    }
    Ok(())
}

/// For a run that has ended, however it did.
pub(crate) async fn close(tx: &mut Tx, run_id: &str) -> Result<()> {
    let Some(job) = row(&mut *tx, run_id).await? else { return Ok(()) };
    if let Some(since) = job.idle_since_at.filter(|_| job.state != JobState::Held) {
        runs::excuse_wait(tx, run_id, since).await?;
    }
    put(tx, &job, JobState::Ended, tx.now, Some(tx.now)).await?;
    if let Some(is_trial) = job.trial {
        breaker::note_end(tx, run_id, is_trial).await?;
    }
    sql!("DELETE FROM job_waits WHERE run_id = ?", run_id).run(&mut *tx).await?;
    if job.workflow_version_id.is_some() {
        let cut_short = "UPDATE executions SET status = 'failed', error = 'The run ended first.', completed_at = ? WHERE workflow_run_id = ? AND completed_at IS NULL";
        sql!(cut_short, tx.now, run_id).run(&mut *tx).await?;
    }
    wake(tx, run_id).await
}

/// A run that a proxy joins before any worker has taken it is the proxy's.
pub(crate) async fn give_to_proxy(tx: &mut Tx, run_id: &str) -> Result<()> {
    let is_untouched = "DELETE FROM jobs WHERE run_id = ? AND worker IS NULL AND parent_place IS NULL AND workflow_version_id IS NULL AND replay_json IS NULL";
    sql!(is_untouched, run_id).run(tx).await.map(drop)
}

/// Removes the conversations of runs that ended before a time.
pub(crate) async fn forget_before(tx: &mut Tx, before: Timestamp) -> Result<()> {
    for rows in [
        "DELETE FROM checkpoints WHERE run_id",
        "DELETE FROM executions WHERE workflow_run_id",
        "DELETE FROM run_bounds WHERE run_id",
        "DELETE FROM run_news WHERE run_id",
        "DELETE FROM jobs WHERE run_id",
    ] {
        // A parent that is still under way may yet ask for its child's output.
        let ended = sql!(
            "IN (SELECT j.run_id FROM jobs j JOIN runs r ON r.id = j.run_id JOIN runs root ON root.id = j.root_id WHERE j.tenant_id = ? AND r.completed_at < ? AND root.completed_at < ?)",
            tx.tenant_id,
            before,
            before
        );
        sql!(rows).then(ended).run(&mut *tx).await?;
    }
    Ok(())
}
