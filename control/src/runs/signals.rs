//! Counting what says how a run went.

use std::collections::BTreeMap;

use ferrule_api::signals::Signals;
use ferrule_engine::{CENT, SpanRole, Thresholds, grounding::Grounding};
use serde::{Deserialize, Serialize};

use crate::{
    catalog,
    error::Result,
    store::{Stored, sql},
    tx::Tx,
    web::{Ctx, Json},
};

const RUNS_OF_AN_AGENT: u32 = 100;
const RANKED: usize = 5;

/// Its JSON is a stored format.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Counts {
    model_turns: u64,
    firing_turns: u64,
    overhead: BTreeMap<SpanRole, u64>,
    grounding: Grounding,
}

#[derive(Deserialize)]
struct Row {
    id: String,
    cost: u64,
    counts: Counts,
}

impl Counts {
    /// From one record of a journal.
    pub(crate) fn take(
        &mut self,
        role: SpanRole,
        [charged, refunded]: [u64; 2],
        calls_tools: Option<bool>,
    ) {
        if !role.is_primary() {
            let cost = self.overhead.entry(role).or_default();
            *cost = cost.saturating_add(charged).saturating_sub(refunded);
        }
        self.model_turns += u64::from(calls_tools.is_some());
        self.firing_turns += u64::from(calls_tools == Some(true));
    }

    pub(crate) fn overhead(&self) -> u64 {
        self.overhead.values().copied().fold(0, u64::saturating_add)
    }
}

pub(crate) async fn note_grounding(tx: &mut Tx, run_id: &str, grounding: Grounding) -> Result<()> {
    let Row { counts, .. } =
        sql!("SELECT id, cost, counts_json FROM runs WHERE id = ?", run_id).one(&mut *tx).await?;
    sql!(
        "UPDATE runs SET counts_json = ? WHERE id = ?",
        Stored(Counts { grounding, ..counts }),
        run_id
    )
    .run(tx)
    .await
    .map(drop)
}

pub(super) async fn of_run(ctx: Ctx, (): ()) -> Result<Json<Signals>> {
    let db = &ctx.app.db;
    let settings = catalog::settings(db, &super::run(db, ctx.id()).await?.agent_version_id).await?;
    let rows =
        sql!("SELECT id, cost, counts_json FROM runs WHERE id = ?", ctx.id()).all(db).await?;
    Ok(Json(sum(&rows, settings.signals)))
}

pub(super) async fn of_agent(ctx: Ctx, (): ()) -> Result<Json<Signals>> {
    let db = &ctx.app.db;
    let settings = catalog::settings(db, &catalog::entry(db, ctx.id()).await?.version_id).await?;
    let latest = "SELECT id, cost, counts_json FROM runs WHERE agent_id = ? AND eval_flag = 0 ORDER BY id DESC LIMIT ?";
    Ok(Json(sum(&sql!(latest, ctx.id(), RUNS_OF_AN_AGENT).all(db).await?, settings.signals)))
}

fn sum(rows: &[Row], thresholds: Thresholds) -> Signals {
    let total = |of: fn(&Row) -> u64| rows.iter().map(of).fold(0, u64::saturating_add);
    let share = |part: u64, whole: u64| (whole > 0).then(|| part as f64 / whole as f64);
    let cents = |cost: u64| cost as f64 / CENT as f64;
    let (model_turns, claims, overhead) = (
        total(|row| row.counts.model_turns),
        total(|row| row.counts.grounding.claims),
        total(|row| row.counts.overhead()),
    );
    let firing = share(total(|row| row.counts.firing_turns), model_turns);
    let grounding = share(total(|row| row.counts.grounding.grounded), claims);
    let mut overhead_by_role = BTreeMap::new();
    for (role, cost) in
        rows.iter().flat_map(|row| &row.counts.overhead).filter(|(_, cost)| **cost > 0)
    {
        *overhead_by_role.entry(*role).or_default() += cents(*cost);
    }
    let ranked = |row: &Row| {
        let share = share(row.counts.overhead(), row.cost).filter(|share| *share > 0.0)?;
        Some(ferrule_api::signals::RunShare { run_id: row.id.clone(), share })
    };
    let mut most_overhead: Vec<_> = rows.iter().filter_map(ranked).collect();
    most_overhead.sort_by(|a, b| b.share.total_cmp(&a.share));
    most_overhead.truncate(RANKED);
    let (min_firing_rate, min_claim_grounding_rate) =
        (thresholds.min_firing_rate.0, thresholds.min_claim_grounding_rate.0);
    Signals {
        runs: rows.len() as u64,
        model_turns,
        tool_call_firing_rate: firing,
        min_firing_rate,
        is_firing_low: firing.is_some_and(|rate| rate < min_firing_rate),
        primary_cents: cents(total(|row| row.cost).saturating_sub(overhead)),
        overhead_cents: cents(overhead),
        overhead_by_role,
        claims,
        claim_grounding_rate: grounding,
        min_claim_grounding_rate,
        is_grounding_low: grounding.is_some_and(|rate| rate < min_claim_grounding_rate),
        most_overhead,
    }
}
