//! The budgets that a run draws on: its own, its ancestors', its agent's and its tenant's.

use std::collections::BTreeMap;

use ferrule_api::{
    runs::{Budget, Budgets},
    tenants::Quotas,
};
use ferrule_engine::{CENT, Limit, Measure, Millis, Period, Scope, Usage};
use jiff::Timestamp;
use serde::Deserialize;

use crate::{
    error::Result,
    runs,
    store::{On, sql},
    web::{Ctx, Json},
};

pub(super) struct Pool {
    pub(super) id: String,
    pub(super) name: String,
    pub(super) measure: Measure,
    pub(super) limit: u64,
    /// The end of the period; for time, the deadline.
    pub(super) ends_at: Option<Millis>,
}

#[derive(Deserialize)]
struct Link {
    id: String,
    agent_id: String,
    standing: bool,
    started_at: Option<Timestamp>,
    waited_ms: u64,
    limits: Vec<Limit>,
    policy_limits: Vec<Limit>,
    timezone: String,
    generation: u64,
}

#[derive(Deserialize)]
struct Idle {
    idle_since_at: Option<Timestamp>,
}

/// With the generation of the bundle that they follow from.
pub(super) async fn of_run<'a>(
    on: impl Into<On<'a>>,
    (tenant_id, quotas): (&str, &Quotas),
    run_id: &str,
) -> Result<(u64, Vec<Pool>)> {
    let lineage: Vec<Link> = sql!(
        "WITH RECURSIVE line (id, parent) AS (
             SELECT id, parent_run_id FROM runs WHERE id = ? UNION SELECT r.id, r.parent_run_id FROM runs r JOIN line l ON r.id = l.parent)
         SELECT r.id, r.agent_id, r.standing_flag, r.started_at, r.waited_ms, r.limits_json, a.timezone, a.generation,", run_id).then(sql!(crate::catalog::POLICY_LIMITS)).then(sql!("FROM line l JOIN runs r ON r.id = l.id JOIN agents a ON a.id = r.agent_id ORDER BY r.depth DESC"))
    .all(on)
    .await?;

    let (mut pools, now) = (BTreeMap::<String, Pool>::new(), ferrule_api::now());
    let mut add = |owner: &str, whose: &str, limit: Limit, ends_at: Option<Millis>| {
        let (per, key) = (limit.per.map_or("", Period::name), limit.measure.key());
        let each = if per.is_empty() { String::new() } else { format!(" each {per}") };
        let (id, name) = (
            format!("{owner}:{per}:{key}"),
            format!("{whose} {}{each}", limit.measure.describe(limit.amount)),
        );
        if pools.get(&id).is_none_or(|stricter| limit.amount < stricter.limit) {
            pools.insert(
                id.clone(),
                Pool { id, name, measure: limit.measure, limit: limit.amount, ends_at },
            );
        }
    };
    for run in &lineage {
        let whose = if run.id == run_id { "the run's" } else { ferrule_api::jobs::A_PARENTS };
        let from_quotas = run_quotas(quotas).filter(|_| !run.standing);
        for limit in run.limits.iter().chain(&run.policy_limits).copied().chain(from_quotas) {
            let period_end = limit.per.map(|period| period.end(now, &run.timezone));
            match (limit.measure, limit.scope, limit.per) {
                (Measure::WallTime, Scope::Run, None) => {
                    add(
                        &run.id,
                        whose,
                        limit,
                        run.started_at.map(|start| {
                            start
                                .as_millisecond()
                                .unsigned_abs()
                                .saturating_add(limit.amount)
                                .saturating_add(run.waited_ms)
                        }),
                    );
                }
                // Each proxy keeps such a clock itself.
                (Measure::WallTime, ..) => {}
                (_, Scope::Run, _) => add(&run.id, whose, limit, period_end),
                (_, Scope::Agent, _) if run.id == run_id => {
                    add(&run.agent_id, "the agent's", limit, period_end)
                }
                (_, Scope::Agent, _) => {
                    add(&run.agent_id, "a parent run's agent's", limit, period_end)
                }
            }
        }
    }
    monthly_quotas(quotas).for_each(|limit| {
        add(tenant_id, "the tenant's", limit, Some(Period::Month.end(now, "UTC")))
    });
    Ok((lineage.first().map_or(0, |run| run.generation), pools.into_values().collect()))
}

pub(super) async fn list(ctx: Ctx, (): ()) -> Result<Json<Budgets>> {
    let (db, mut budgets) = (&ctx.app.db, Vec::new());
    let run = runs::run(db, ctx.id()).await?;
    let journalled: Usage =
        sql!("SELECT tool_calls, input_tokens, output_tokens, cost FROM runs WHERE id = ?", run.id)
            .one(db)
            .await?;
    // Its clock stands still while it waits for a person or a worker.
    let idle_since = sql!(
        "SELECT idle_since_at FROM jobs WHERE run_id = ? AND state IN ('ready', 'waiting')",
        run.id
    )
    .optional::<Idle>(db)
    .await?
    .and_then(|job| job.idle_since_at);
    let until = run
        .completed_at
        .or(idle_since)
        .map_or_else(ferrule_api::now, |end| end.as_millisecond().unsigned_abs());
    for Pool { id, name, measure, limit, ends_at } in
        of_run(db, (ctx.tenant_id(), &ctx.caller.quotas), &run.id).await?.1
    {
        let reported = sql!(
            "SELECT CAST(COALESCE(SUM(CASE WHEN sidecar_id = '' THEN amount ELSE spent END), 0) AS BIGINT) AS value FROM escrow WHERE pool = ? AND period_end = ?",
            id,
            ends_at.unwrap_or(0)
        );
        let spent = match (measure, ends_at) {
            (Measure::WallTime, deadline) => {
                deadline.map_or(0, |deadline| limit.saturating_sub(deadline.saturating_sub(until)))
            }
            // The journal is often ahead of the last report.
            (_, None) => reported.value(db).await?.unwrap_or(0).max(journalled.of(measure)),
            (_, Some(_)) => reported.value(db).await?.unwrap_or(0),
        };
        budgets.push(Budget { name, measure, limit, spent });
    }
    Ok(Json(Budgets { budgets }))
}

fn run_quotas(quotas: &Quotas) -> impl Iterator<Item = Limit> {
    limits(
        None,
        [
            (Measure::Cost, cost(quotas.max_cost_per_run_cents)),
            (Measure::TotalTokens, quotas.max_tokens_per_run),
        ],
    )
}

fn monthly_quotas(quotas: &Quotas) -> impl Iterator<Item = Limit> {
    let (input, output) = (quotas.monthly_input_token_limit, quotas.monthly_output_token_limit);
    limits(
        Some(Period::Month),
        [
            (Measure::Cost, cost(quotas.monthly_cost_limit_cents)),
            (Measure::InputTokens, input),
            (Measure::OutputTokens, output),
        ],
    )
}

fn limits<const N: usize>(
    per: Option<Period>,
    amounts: [(Measure, Option<u64>); N],
) -> impl Iterator<Item = Limit> {
    amounts.into_iter().filter_map(move |(measure, amount)| {
        Some(Limit { scope: Scope::Run, per, measure, amount: amount? })
    })
}

fn cost(cents: Option<u32>) -> Option<u64> {
    cents.map(|cents| u64::from(cents) * CENT)
}
