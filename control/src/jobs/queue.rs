//! How jobs enter the queue, return to it and leave it.

use ferrule_api::{
    Raw,
    jobs::{JobState, Replay},
    runs::RunConfig,
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{ORDER, Row, row, streams};
use crate::{
    error::Result,
    runs,
    store::{Stored, Word, sql},
    tx::Tx,
};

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
    pub(super) replay: Option<Replay>,
    #[serde(skip)]
    pub(super) parent_place: Option<String>,
    /// Whether the parent's agent does not bind it, as when a workflow names the child's agent.
    #[serde(skip)]
    pub(super) is_free: bool,
}

impl Order {
    pub(crate) fn new(input: Raw, config: RunConfig, traceparent: Option<String>) -> Self {
        Self { input, config, traceparent, ..Self::default() }
    }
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
pub(super) async fn put(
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
        super::routing::note_end(tx, run_id, is_trial).await?;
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
