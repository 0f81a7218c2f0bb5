//! Storing a checkpoint, in one change with the journal records that led to it.

use ferrule_api::{
    jobs::{Checkpoint, Leased, MAX_CHECKPOINT_MIB, MAX_SHOWN_BYTES, StepReport},
    sidecar::Receipt,
};
use serde_json::json;

use crate::{
    audit,
    error::{Error, Result},
    queue::held,
    runs::Progress,
    sidecars,
    store::{Stored, sql},
    tx::{Actor, Event, Tx},
    web::{Body, Ctx, Json},
};

const MAX_CHECKPOINTS: u64 = 20_000;
const MAX_RECORD_MIB: u64 = 96;
const MAX_PLACE_BYTES: usize = 256;

pub(super) fn checked_place(place: &str) -> Result<&str> {
    let is_plain = (1..=MAX_PLACE_BYTES).contains(&place.len())
        && place.bytes().all(|b| b.is_ascii_alphanumeric() || b"/#_-".contains(&b));
    is_plain.then_some(place).ok_or_else(|| {
        Error::bad_request(format!(
            "a place or a step's id is up to {MAX_PLACE_BYTES} letters, digits and / # _ -"
        ))
    })
}

pub(super) async fn store(
    ctx: Ctx,
    Body(leased): Body<Leased<Checkpoint>, MAX_CHECKPOINT_MIB>,
) -> Result<Json<Receipt>> {
    let (run_id, step_id, Checkpoint { place, content, step, memory, journal }) =
        (ctx.id(), checked_place(ctx.last_id())?, leased.body);
    let sealed = ctx.app.vault.seal(run_id, checked_place(&place)?, &content)?;
    let shown = step
        .as_ref()
        .map(|step| serde_json::to_string(&(&step.name, &step.input, &step.outcome)))
        .transpose()?;
    if shown.is_some_and(|shown| shown.len() > 8 * MAX_SHOWN_BYTES) {
        return Err(Error::too_large("what people are to see of this step is too large"));
    }
    let mut tx = ctx.begin().await?;
    let job = held(&mut tx, run_id, &leased.lease_id).await?;
    let sidecar_id =
        job.sidecar_id.ok_or_else(|| Error::conflict("attach the run's gate first"))?;
    let receipt =
        sidecars::take_in(&mut tx, Actor::of(&ctx), &sidecar_id, journal.as_bytes(), false).await?;
    if sql!("SELECT number AS value FROM checkpoints WHERE run_id = ? AND place = ?", run_id, place)
        .value::<u64>(&mut tx)
        .await?
        .is_some()
    {
        return tx.commit().await.map(|()| Json(receipt));
    }
    let bytes = job.checkpoint_bytes + content.get().len() as u64;
    if job.checkpoints >= MAX_CHECKPOINTS || bytes > MAX_RECORD_MIB << 20 {
        return Err(Error::too_large(format!(
            "a run's record has at most {MAX_CHECKPOINTS} checkpoints and {MAX_RECORD_MIB} MiB"
        )));
    }
    let mut step_number = None;
    if let Some(step) = &step {
        step_number = Some(number_of(&mut tx, run_id, step_id, step).await?);
        super::news::add(&mut tx, run_id, step.delta.as_ref(), Some((&place, &step.step_type)))
            .await?;
    }
    let step = step.as_ref();
    sql!(
        "INSERT INTO checkpoints (run_id, place, number, step_id, step_number, name, outcome_json, request_hash, result_hash, sealed) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        run_id, place, job.checkpoints + 1, step_id, step_number, step.map(|step| &step.name), step.map(|step| Stored(&step.outcome)),
        step.map(|step| step.request_hash), step.map(|step| step.result_hash), sealed,
    )
    .run(&mut tx)
    .await?;
    sql!("UPDATE jobs SET checkpoints = checkpoints + 1, checkpoint_bytes = ?, memory_json = ?, deliveries = 1 WHERE run_id = ?", bytes, Stored(memory), run_id).run(&mut tx).await?;
    tx.commit().await.map(|()| Json(receipt))
}

/// A step that passed no gate, as one of a replay, is put on record here.
async fn number_of(tx: &mut Tx, run_id: &str, step_id: &str, step: &StepReport) -> Result<u64> {
    tx.flush_audit().await?;
    let known = sql!(
        "SELECT step_number AS value FROM audit WHERE resource_id = ? AND run_id || '' = ? AND step_number IS NOT NULL",
        step_id,
        run_id
    );
    if let Some(number) = known.value(&mut *tx).await? {
        return Ok(number);
    }
    let mut run = Progress::of(tx, run_id).await?;
    let (number, details) = (
        run.step(tx.now),
        json!({"step_type": step.step_type, "tool": step.name, "arguments": step.input}),
    );
    let event =
        Event::new(Actor { kind: "agent", id: run_id }, audit::STEP_RECORDED, step_id, &details)?;
    tx.audit(&event.in_run(&run.agent, run_id).for_step(number, &step.name))?;
    run.save(tx).await.map(|()| number)
}
