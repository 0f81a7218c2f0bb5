//! Giving jobs to workers, on leases.

use std::time::Duration;

use ferrule_api::{
    id,
    jobs::{Heartbeat, Hold, Holds, JobRequest, JobState},
    runs::RunStatus,
};
use ferrule_engine::text;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::{
    endings,
    error::{Error, Result},
    queue::{self, COLUMNS, Row, streams},
    runs,
    store::{Sql, sql},
    tx::{Actor, Event, Tx},
    vault::LOCKED,
    web::{Body, Ctx, Json},
};

const LONGEST_WAIT: Duration = Duration::from_secs(20);
const MOST_AT_ONCE: u32 = 64;
const MAX_LEASES_A_HEARTBEAT: usize = 10_000;
/// Since its last checkpoint. A job that kills its workers must not kill them all.
const MAX_DELIVERIES: u64 = 5;
/// A job that is due for this long and has not come through Redis is taken without it.
const REDIS_GRACE: Duration = Duration::from_secs(1);
/// More than any pause before a retry. A job that is put further ahead was put by a clock that has since been set back.
const FARTHEST_AHEAD: Duration = Duration::from_secs(30);
const PAUSE_BETWEEN_TRIES: Duration = Duration::from_millis(50);

fn lease(millis: u32) -> Result<Duration> {
    let is_sane = (500..=3_600_000).contains(&millis);
    is_sane
        .then(|| Duration::from_millis(millis.into()))
        .ok_or_else(|| Error::bad_request("a lease lasts from 500 ms to an hour"))
}

/// No job is taken after a wait, since the worker may have gone by then.
pub(super) async fn claim(ctx: Ctx, Body(mut request): Body<JobRequest>) -> Result<Json<Holds>> {
    if ctx.app.vault.is_locked() {
        return Err(Error::conflict(LOCKED));
    }
    request.worker = text::prefix(&request.worker, 200).into();
    let (lease, mut changes) =
        (lease(request.lease_ms)?, ctx.app.bus.subscribe(&streams::topic(ctx.tenant_id())));
    let any_due = async || {
        sql!("SELECT run_id AS value")
            .then(due(&ctx, &request, lease))
            .then(sql!("LIMIT 1"))
            .value::<String>(&ctx.app.db)
            .await
    };
    if any_due().await?.is_some() {
        let jobs = take(&ctx, &request, lease).await?;
        if jobs.is_empty() {
            sleep(PAUSE_BETWEEN_TRIES).await;
        }
        return Ok(Json(Holds { jobs }));
    }
    let give_up = Instant::now() + LONGEST_WAIT;
    while Instant::now() < give_up && !*ctx.app.stopping.borrow() && any_due().await?.is_none() {
        changes.next().await;
    }
    streams::forget_idle_consumers(&ctx.app, ctx.tenant_id(), 4 * lease).await;
    Ok(Json(Holds::default()))
}

/// Leases that ran out while control was down are left for their holders' heartbeats first.
fn due(ctx: &Ctx, request: &JobRequest, lease: Duration) -> Sql {
    let reclaims = ctx.app.started.elapsed() > lease;
    sql!("FROM jobs WHERE tenant_id = ? AND state IN ('ready', 'held') AND (state = 'ready' OR ? = 1)
         AND NOT EXISTS (SELECT 1 FROM agents a WHERE a.paused_flag = 1 AND a.tenant_id = jobs.tenant_id
             AND (a.id = jobs.agent_id OR a.id IN (SELECT b.agent_id FROM run_bounds b WHERE b.run_id = jobs.run_id)))",
        ctx.tenant_id(), reclaims)
.then(sql!("AND")).then(was_due_by(Timestamp::now()))
    .and("root_id = ?", request.only_run.as_ref()).and("reserved_flag = ?", request.only_run.is_none().then_some(false))
}

fn was_due_by(time: Timestamp) -> Sql {
    sql!(
        "(due_at <= ? OR CASE state WHEN 'ready' THEN due_at ELSE idle_since_at END > ?)",
        time,
        time + FARTHEST_AHEAD
    )
}

async fn take(ctx: &Ctx, request: &JobRequest, lease: Duration) -> Result<Vec<Hold>> {
    let count = request.capacity.clamp(1, MOST_AT_ONCE);
    let mut offered = None;
    if request.only_run.is_none() {
        offered =
            streams::read(&ctx.app, ctx.tenant_id(), &request.worker, count as usize, lease).await;
    }
    let mut tx = ctx.begin().await?;
    let through_redis = offered.as_ref().map_or(sql!(""), |entries| {
        let runs = entries.iter().map(|(_, run_id)| sql!("?", run_id)).chain([sql!("''")]);
        sql!("AND (")
            .then(was_due_by(tx.now - REDIS_GRACE))
            .then(sql!("OR run_id IN ("))
            .list(runs)
            .then(sql!("))"))
    });
    let jobs =
        sql!("SELECT").then(sql!(COLUMNS)).then(due(ctx, request, lease)).then(through_redis);
    let (mut holds, mut entries) = (Vec::new(), offered.unwrap_or_default());
    for job in jobs.then(sql!("ORDER BY due_at LIMIT ?", count)).all::<Row>(&mut tx).await? {
        if job.deliveries >= MAX_DELIVERIES {
            bury(&mut tx, &job).await?;
            continue;
        }
        let entry = entries
            .iter()
            .position(|(_, run_id)| *run_id == job.run_id)
            .map(|place| entries.remove(place).0);
        holds.push(give(&mut tx, Actor::of(ctx), job, entry, &request.worker, lease).await?);
    }
    // The rest are stale, but for those whose holder is only late with its heartbeat.
    let mut stale = Vec::new();
    for (entry, run_id) in entries {
        let is_held = queue::row(&mut tx, &run_id)
            .await?
            .is_some_and(|job| job.stream_entry.as_ref() == Some(&entry));
        stale.extend((!is_held).then_some(entry));
    }
    streams::acknowledge(&mut tx, stale);
    tx.commit().await.map(|()| holds)
}

async fn give(
    tx: &mut Tx,
    actor: Actor<'_>,
    job: Row,
    entry: Option<String>,
    worker: &str,
    lease: Duration,
) -> Result<Hold> {
    let lease_id = id::new("lse")?;
    streams::acknowledge(
        tx,
        job.stream_entry.iter().filter(|old| entry.as_ref() != Some(old)).cloned().collect(),
    );
    let error = (job.state == JobState::Held).then_some("its worker stopped answering");
    sql!(
        "UPDATE jobs SET state = 'held', lease_id = ?, worker = ?, sidecar_id = NULL, stream_entry = ?, due_at = ?, idle_since_at = ?,
         deliveries = deliveries + 1, last_error = COALESCE(?, last_error) WHERE run_id = ?",
        lease_id, worker, entry, tx.now + lease, tx.now, error, job.run_id,
    )
    .run(&mut *tx)
    .await?;
    if job.worker.is_none() {
        runs::limit_by_default(tx, &job.run_id).await?;
    }
    runs::excuse_wait(tx, &job.run_id, job.idle_since_at.unwrap_or(tx.now)).await?;
    runs::set_status(tx, &job.run_id).await?;
    let (run, action) = (
        runs::run(&mut *tx, &job.run_id).await?,
        if error.is_some() { "run.reclaimed" } else { "run.claimed" },
    );
    tx.audit(
        &Event::new(actor, action, &run.id, &json!({"worker": worker}))?
            .in_run(&run.agent, &run.id),
    )?;
    Ok(Hold { run_id: job.run_id, lease_id })
}

async fn bury(tx: &mut Tx, job: &Row) -> Result<()> {
    let last = job
        .last_error
        .as_deref()
        .filter(|_| job.state == JobState::Ready)
        .unwrap_or("its worker stopped answering");
    let reason = format!(
        "workers took it {MAX_DELIVERIES} times and made no progress ({last}); `ferrule run resume` tries again"
    );
    endings::end_driven(tx, Actor::SYSTEM, &job.run_id, RunStatus::Failed, Some(&reason)).await?;
    streams::bury(tx, &job.run_id);
    sql!("UPDATE jobs SET state = 'dead' WHERE run_id = ?", job.run_id).run(tx).await.map(drop)
}

pub(super) async fn heartbeat(ctx: Ctx, Body(beat): Body<Heartbeat>) -> Result<Json<Holds>> {
    #[derive(Deserialize)]
    struct Renewed {
        #[serde(flatten)]
        hold: Hold,
        stream_entry: Option<String>,
    }
    if !(1..=MAX_LEASES_A_HEARTBEAT).contains(&beat.lease_ids.len()) {
        return Err(Error::bad_request(format!(
            "a heartbeat has from 1 to {MAX_LEASES_A_HEARTBEAT} leases"
        )));
    }
    let mut tx = ctx.begin().await?;
    let renew = sql!(
        "UPDATE jobs SET due_at = ?, idle_since_at = ? WHERE tenant_id = ? AND state = 'held' AND lease_id IN (",
        tx.now + lease(beat.lease_ms)?,
        tx.now,
        tx.tenant_id
    );
    let renew = renew
        .list(beat.lease_ids.iter().map(|id| sql!("?", id)))
        .then(sql!(") RETURNING run_id, lease_id, stream_entry"));
    let renewed: Vec<Renewed> = renew.all(&mut tx).await?;
    tx.commit().await?;
    let entries: Vec<String> = renewed.iter().filter_map(|job| job.stream_entry.clone()).collect();
    streams::keep(&ctx.app, ctx.tenant_id(), text::prefix(&beat.worker, 200), &entries).await;
    Ok(Json(Holds { jobs: renewed.into_iter().map(|job| job.hold).collect() }))
}
