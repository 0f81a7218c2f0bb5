//! An agent's breaker, which follows how the runs that were routed to it end.

use ferrule_api::runs::RunStatus;
use ferrule_engine::{Breaker, Health};

use crate::{
    catalog,
    error::Result,
    runs,
    store::{Stored, sql},
    tx::Tx,
};

/// For a child run that the router has just chosen.
pub(crate) async fn note_start(tx: &mut Tx, run_id: &str) -> Result<()> {
    let is_trial =
        with_breaker(tx, run_id, |breaker, settings, now| breaker.begin_call(settings, now))
            .await?;
    sql!("UPDATE jobs SET trial_flag = ? WHERE run_id = ?", is_trial, run_id)
        .run(tx)
        .await
        .map(drop)
}

/// A budget, a rule or a person that ends a run says nothing of its agent's health.
pub(super) async fn note_end(tx: &mut Tx, run_id: &str, is_trial: bool) -> Result<()> {
    let health = match runs::run(&mut *tx, run_id).await?.status {
        RunStatus::Completed => Health::Answered,
        RunStatus::Failed => Health::Failed,
        _ => Health::Unknown,
    };
    with_breaker(tx, run_id, |breaker, settings, now| {
        breaker.end_call(health, is_trial, settings, now)
    })
    .await
}

async fn with_breaker<T>(
    tx: &mut Tx,
    run_id: &str,
    change: impl FnOnce(&mut Breaker, &ferrule_engine::BreakerSettings, u64) -> T,
) -> Result<T> {
    let run = runs::run(&mut *tx, run_id).await?;
    let settings = catalog::settings(&mut *tx, &run.agent_version_id)
        .await?
        .circuit_breaker
        .unwrap_or_default();
    let stored = sql!("SELECT breaker_json AS value_json FROM agents WHERE id = ?", run.agent_id);
    let mut breaker =
        stored.value::<Option<Breaker>>(&mut *tx).await?.flatten().unwrap_or_default();
    let changed = change(&mut breaker, &settings, ferrule_api::now());
    sql!("UPDATE agents SET breaker_json = ? WHERE id = ?", Stored(breaker), run.agent_id)
        .run(tx)
        .await
        .map(|_| changed)
}
