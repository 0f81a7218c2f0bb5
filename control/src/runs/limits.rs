//! A run's own limits: those that it was given, and the defaults of a run that a worker drives.

use ferrule_api::runs::RunConfig;
use ferrule_engine::{CENT, Limit, Measure, Scope};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Map;

use crate::{
    catalog,
    error::{Error, Result},
    store::{Stored, sql},
    tx::Tx,
};

const DEFAULTS: [(Measure, u64); 6] = [
    (Measure::InputTokens, 100_000),
    (Measure::OutputTokens, 50_000),
    (Measure::TotalTokens, 150_000),
    (Measure::ToolCalls, 50),
    (Measure::WallTime, 300_000),
    (Measure::Cost, 500 * CENT),
];

pub(super) fn given(config: &RunConfig) -> Result<Vec<Limit>> {
    let Some(budget) = &config.budget else { return Ok(Vec::new()) };
    let limits =
        catalog::compile_json(&Map::from_iter([("budget".into(), budget.clone())]))?.0.limits();
    let is_the_runs = limits.iter().all(|limit| limit.scope == Scope::Run);
    is_the_runs
        .then_some(limits)
        .ok_or_else(|| Error::bad_request("a run's budget has no other scope than the run"))
}

/// For each measure that neither the run nor its agent's policy limits for a whole run.
pub(crate) async fn limit_by_default(tx: &mut Tx, run_id: &str) -> Result<()> {
    #[derive(Deserialize)]
    struct Limits {
        own: Vec<Limit>,
        policy_limits: Vec<Limit>,
    }
    let named = sql!("SELECT r.limits_json AS own_json,")
        .then(sql!(catalog::POLICY_LIMITS))
        .then(sql!("FROM runs r JOIN agents a ON a.id = r.agent_id WHERE r.id = ?", run_id));
    let Limits { own, policy_limits: policy } = named.one(&mut *tx).await?;
    let is_named = |measure| {
        own.iter()
            .chain(&policy)
            .any(|limit| (limit.measure, limit.scope, limit.per) == (measure, Scope::Run, None))
    };
    let defaults = DEFAULTS
        .into_iter()
        .filter(|(measure, _)| !is_named(*measure))
        .map(|(measure, amount)| Limit { scope: Scope::Run, per: None, measure, amount });
    let all: Vec<Limit> = defaults.chain(own.iter().copied()).collect();
    sql!("UPDATE runs SET limits_json = ? WHERE id = ?", Stored(all), run_id)
        .run(tx)
        .await
        .map(drop)
}

/// Moves the deadlines of the run and its ancestors. Waits that overlap count once, and one
/// that seems to begin in the future, as the clock has been set back, counts as none.
pub(crate) async fn excuse_wait(tx: &mut Tx, run_id: &str, since: Timestamp) -> Result<()> {
    let since = since.min(tx.now);
    sql!(
        "WITH RECURSIVE line (id, parent) AS (SELECT id, parent_run_id FROM runs WHERE id = ? UNION SELECT r.id, r.parent_run_id FROM runs r JOIN line l ON r.id = l.parent)
         UPDATE runs SET waited_ms = waited_ms + ? - CASE WHEN waited_until_at BETWEEN ? AND ? THEN waited_until_at ELSE ? END, waited_until_at = ?
         WHERE id IN (SELECT id FROM line) AND started_at IS NOT NULL AND EXISTS (SELECT 1 FROM jobs WHERE run_id = runs.id)",
        run_id, tx.now, since, tx.now, since, tx.now,
    )
    .run(tx)
    .await
    .map(drop)
}
