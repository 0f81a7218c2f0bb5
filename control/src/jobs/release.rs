//! A worker lets go of a run: it has ended, it waits, or another is to try.

use std::time::Duration;

use ferrule_api::{
    jobs::{JobState, Leased, MAX_CHECKPOINT_MIB, Release, Wait},
    runs::{Run, RunStatus},
};
use ferrule_engine::{
    json::{Json as JsonText, Strictness},
    redact, text,
};
use serde_json::json;

use super::checkpoints::checked_place;
use crate::{
    endings,
    error::{Error, Result},
    queue::{OUTPUT, Row, held, put},
    runs,
    sidecars::BUDGET_EXCEEDED,
    store::{Stored, sql},
    tx::{Actor, Event, Tx},
    web::{Body, Ctx, Json},
};

const MAX_OUTPUT_BYTES: usize = 1 << 20;
const MAX_REASON_BYTES: usize = 2000;
const MAX_WAITS: usize = 1000;

pub(super) async fn release(
    ctx: Ctx,
    Body(leased): Body<Leased<Release>, MAX_CHECKPOINT_MIB>,
) -> Result<Json<Run>> {
    let (mut tx, actor, id) = (ctx.begin().await?, Actor::of(&ctx), ctx.id());
    let job = held(&mut tx, id, &leased.lease_id).await?;
    let shown = |error: &str| text::prefix(&redact::text(error), MAX_REASON_BYTES).to_owned();
    match leased.body {
        Release::Completed { output, note, grounding } => {
            runs::note_grounding(&mut tx, id, grounding).await?;
            let (sealed, text) = (ctx.app.vault.seal(id, OUTPUT, &output)?, output.to_string());
            let redacted = redact::arguments(
                JsonText::parse(text.as_bytes(), Strictness::LENIENT)
                    .map_err(Error::bad_request)?,
                MAX_OUTPUT_BYTES,
            );
            sql!("UPDATE jobs SET sealed_output = ? WHERE run_id = ?", sealed, id)
                .run(&mut tx)
                .await?;
            sql!("UPDATE runs SET output_json = ? WHERE id = ?", Stored(redacted), id)
                .run(&mut tx)
                .await?;
            endings::end_driven(
                &mut tx,
                actor,
                id,
                RunStatus::Completed,
                note.as_deref().map(shown).as_deref(),
            )
            .await?;
        }
        Release::Failed { error } => {
            endings::end_driven(&mut tx, actor, id, RunStatus::Failed, Some(&shown(&error))).await?
        }
        Release::PolicyBlocked { error } => {
            endings::end_driven(&mut tx, actor, id, RunStatus::PolicyBlocked, Some(&shown(&error)))
                .await?
        }
        Release::BudgetKilled { error } => {
            // Time can run out in the middle of a call, with no decision to say so.
            let run = runs::run(&mut tx, id).await?;
            if run.status != RunStatus::BudgetKilled {
                tx.audit(
                    &Event::new(actor, BUDGET_EXCEEDED, id, &json!({"message": shown(&error)}))?
                        .in_run(&run.agent, id),
                )?;
            }
            endings::end_driven(&mut tx, actor, id, RunStatus::BudgetKilled, Some(&shown(&error)))
                .await?;
        }
        Release::Waiting { waits } => park(&mut tx, &job, &waits).await?,
        Release::HandedBack { error } => {
            let (counted, pause) = if error.is_some() {
                (job.deliveries, 1 << job.deliveries.min(6))
            } else {
                (job.deliveries.saturating_sub(1), 0)
            };
            sql!("UPDATE jobs SET deliveries = ?, last_error = COALESCE(?, last_error) WHERE run_id = ?", counted, error.as_deref().map(shown), id).run(&mut tx).await?;
            let now = tx.now;
            put(
                &mut tx,
                &job,
                JobState::Ready,
                now + Duration::from_millis(250 * pause),
                Some(now),
            )
            .await?;
        }
    }
    let run = runs::run(&mut tx, id).await?;
    tx.commit().await.map(|()| Json(run))
}

/// An answer may have come while the worker was still busy.
async fn park(tx: &mut Tx, job: &Row, waits: &[Wait]) -> Result<()> {
    if !(1..=MAX_WAITS).contains(&waits.len()) {
        return Err(Error::bad_request(format!("a run waits for 1 to {MAX_WAITS} things")));
    }
    sql!("DELETE FROM job_waits WHERE run_id = ?", job.run_id).run(&mut *tx).await?;
    let (mut are_open, mut is_for_a_person) = (true, false);
    for Wait { place, on_id } in waits {
        sql!(
            "INSERT INTO job_waits (run_id, place, on_id) VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
            job.run_id,
            checked_place(place)?,
            on_id
        )
        .run(&mut *tx)
        .await?;
        let open = sql!(
            "SELECT 1 AS value_flag FROM approvals WHERE id = ? AND run_id = ? AND status = 'pending'
             UNION SELECT 0 FROM runs WHERE id = ? AND parent_run_id = ? AND completed_at IS NULL",
            on_id, job.run_id, on_id, job.run_id,
        );
        let open: Option<bool> = open.value(&mut *tx).await?;
        (are_open, is_for_a_person) =
            (are_open && open.is_some(), is_for_a_person || open == Some(true));
    }
    sql!("UPDATE jobs SET deliveries = 0 WHERE run_id = ?", job.run_id).run(&mut *tx).await?;
    // The time that its children take is the run's own.
    let idle_since = (is_for_a_person || !are_open).then_some(tx.now);
    put(tx, job, if are_open { JobState::Waiting } else { JobState::Ready }, tx.now, idle_since)
        .await
}
