//! Slices of budget. What a sidecar may spend is set aside before it is told, and comes back only
//! on its own word or its journal's, so a lost proxy or a lost message never lifts the ceiling.

use ferrule_api::sidecar::{Grant, Grants, Holding, Report};
use ferrule_engine::{Lease, Measure, Usage, text};
use serde::Deserialize;

use super::{
    Row, heard_since,
    pools::{self, Pool},
    row,
};
use crate::{
    endings,
    error::{Error, Result},
    store::{On, Stored, Word, sql},
    tenants,
    tx::{Actor, Tx},
    web::{Body, Ctx, Json},
};

/// Far more than any budget is used, and small enough that sums of it fit the database.
const LARGEST_POOL: u64 = 1 << 56;
const MAX_PROBLEM_BYTES: usize = 2000;
const REPORT_EVERY_MS: u64 = 5000;
/// Soon, since others may be waiting for what a sidecar does not use; but a large fleet's reports
/// must leave the tenant's turn free for other changes.
const WITH_SLICES_EVERY_MS: std::ops::RangeInclusive<u64> = 2000..=20_000;
const MS_FOR_EACH_HOLDER: u64 = 20;

pub(super) async fn report(ctx: Ctx, Body(report): Body<Report>) -> Result<Json<Grants>> {
    let sidecar = row(&ctx.app.db, ctx.id()).await?;
    let run_id = sidecar.run_id.clone();
    // With no budget in play there is no need to wait for the tenant's turn.
    if report.holdings.is_empty() && !report.is_blocked && !sidecar.driven {
        let (generation, pools) =
            pools::of_run(&ctx.app.db, (ctx.tenant_id(), &ctx.caller.quotas), &run_id).await?;
        if pools.is_empty() {
            note_status(ctx.app.db.writer(), ctx.id(), &report).await?;
            return Ok(Json(Grants {
                generation,
                grants: Vec::new(),
                next_report_ms: REPORT_EVERY_MS,
                must_wait: false,
            }));
        }
    }
    let mut tx = ctx.begin().await?;
    if !report.is_last {
        sidecar.check_lease(&mut tx).await?;
    }
    note_status(&mut tx, ctx.id(), &report).await?;
    if report.is_blocked {
        endings::end_by_rule(&mut tx, Actor::of(&ctx), &run_id, sidecar.driven).await?;
    }
    let (generation, mut pools) =
        pools::of_run(&mut tx, (ctx.tenant_id(), &ctx.caller.quotas), &run_id).await?;
    pools.retain(|_| !report.is_last);
    let is_for =
        |holding: &Holding, pool: &Pool| holding.pool == pool.id && holding.ends_at == pool.ends_at;
    for ended in
        report.holdings.iter().filter(|holding| !pools.iter().any(|pool| is_for(holding, pool)))
    {
        // A model can use more than was estimated for it, and so more than the slice.
        let amount = ended.claimed.max(ended.spent).min(LARGEST_POOL);
        sql!(
            "UPDATE escrow SET amount = ?, spent = ?, reserved = 0 WHERE pool = ? AND period_end = ? AND sidecar_id = ? AND (amount >= ? OR spent < ?)",
            amount, amount, ended.pool, ended.ends_at.unwrap_or(0), ctx.id(), amount, ended.spent,
        )
        .run(&mut tx)
        .await?;
    }
    let holding_of = |pool: &Pool| report.holdings.iter().find(|holding| is_for(holding, pool));
    let others = others_in(&mut tx, &sidecar.id, &pools).await?;
    // All or nothing, or two runs could each hold what the other waits for.
    let must_wait = sidecar.driven
        && pools.iter().zip(&others).any(|(pool, others)| {
            holding_of(pool).is_some_and(|holding| is_worth_waiting(pool, others, holding))
        });
    let (mut grants, mut rows, mut most_holders) = (Vec::new(), Vec::new(), 0);
    for (pool, others) in pools.iter().zip(&others) {
        let holding = holding_of(pool);
        let (ceiling, share) = match pool.measure {
            Measure::WallTime => (u64::from(pool.limit > 0), 1),
            _ if must_wait => (
                holding.map_or(0, |holding| holding.claimed.max(holding.spent).min(LARGEST_POOL)),
                0,
            ),
            _ => slice(pool, others, holding, sidecar.driven),
        };
        let (spent, reserved) = holding
            .map_or((0, 0), |holding| (holding.spent.min(ceiling), holding.reserved.min(ceiling)));
        rows.extend((pool.measure != Measure::WallTime).then(|| {
            sql!(
                "(?, ?, ?, ?, ?, ?, ?)",
                pool.id,
                pool.ends_at.unwrap_or(0),
                sidecar.id,
                Word(pool.measure),
                ceiling,
                spent,
                reserved
            )
        }));
        let holders = others.live + 1;
        most_holders = holders.max(most_holders);
        grants.push(Grant {
            pool: pool.id.clone(),
            name: pool.name.clone(),
            measure: pool.measure,
            ends_at: pool.ends_at,
            ceiling,
            share,
        });
    }
    if !rows.is_empty() {
        let update = sql!(
            "ON CONFLICT (pool, period_end, sidecar_id) DO UPDATE SET amount = excluded.amount, spent = excluded.spent, reserved = excluded.reserved"
        );
        sql!("INSERT INTO escrow (pool, period_end, sidecar_id, measure, amount, spent, reserved) VALUES").list(rows).then(update).run(&mut tx).await?;
    }
    let most_holders = if sidecar.driven { u64::from(u32::MAX) } else { most_holders };
    let next_report_ms = (most_holders * MS_FOR_EACH_HOLDER)
        .clamp(*WITH_SLICES_EVERY_MS.start(), *WITH_SLICES_EVERY_MS.end());
    tx.commit().await.map(|()| Json(Grants { generation, grants, next_report_ms, must_wait }))
}

async fn note_status<'a>(on: impl Into<On<'a>>, sidecar_id: &str, report: &Report) -> Result<()> {
    let problem = report.problem.as_deref().map(|problem| text::prefix(problem, MAX_PROBLEM_BYTES));
    let update = sql!(
        "UPDATE sidecars SET serial = ?, generation = ?, backlog = ?, problem = ?, reported_usage_json = ?, last_contact_at = ?
         WHERE id = ? AND state = 'live' AND serial < ?",
        report.serial, report.generation, report.backlog, problem, Stored(report.usage), jiff::Timestamp::now(), sidecar_id, report.serial,
    );
    match update.run(on).await? {
        0 => Err(Error::conflict("a later report has come already, or the sidecar has ended")),
        _ => Ok(()),
    }
}

/// The other holders of a pool.
#[derive(Default, Deserialize)]
struct Others {
    pool: String,
    amount: u64,
    live: u64,
    /// What the live workers among them have not used for good.
    unsettled: u64,
}

/// For each of `pools`, in their order.
async fn others_in(tx: &mut Tx, sidecar_id: &str, pools: &[Pool]) -> Result<Vec<Others>> {
    if pools.is_empty() {
        return Ok(Vec::new());
    }
    let sums = sql!(
        "SELECT e.pool, CAST(SUM(e.amount) AS BIGINT) AS amount, COUNT(s.id) AS live,
         CAST(SUM(CASE WHEN s.driven_flag = 1 THEN e.amount - e.spent + e.reserved ELSE 0 END) AS BIGINT) AS unsettled
         FROM escrow e LEFT JOIN sidecars s ON s.id = e.sidecar_id AND s.state = 'live' AND s.last_contact_at >= ? WHERE e.sidecar_id <> ? AND (1 = 0",
        heard_since(), sidecar_id,
    );
    let sums = pools.iter().fold(sums, |sums, pool| {
        sums.then(sql!("OR (e.pool = ? AND e.period_end = ?)", pool.id, pool.ends_at.unwrap_or(0)))
    });
    let mut sums: Vec<Others> = sums.then(sql!(") GROUP BY e.pool")).all(tx).await?;
    Ok(pools
        .iter()
        .map(|pool| sums.extract_if(.., |others| others.pool == pool.id).next().unwrap_or_default())
        .collect())
}

fn left(pool: &Pool, others: &Others, spent: u64) -> u64 {
    pool.limit.min(LARGEST_POOL).saturating_sub(others.amount).saturating_sub(spent)
}

/// A call to a model sets aside far more than it uses, so a budget is not spent while one is open.
fn is_worth_waiting(pool: &Pool, others: &Others, holding: &Holding) -> bool {
    holding.needed.max(holding.wished) > left(pool, others, holding.spent)
        && (others.unsettled > 0 || holding.reserved > 0)
}

/// The new ceiling, and the share to keep unspent. A share is a fraction of what is left, so
/// slices shrink to nothing near the end, and the last of a budget goes to calls that wait for it.
/// A worker gets only what a call waits for, so that its death or its siblings cost the run nothing.
fn slice(pool: &Pool, others: &Others, holding: Option<&Holding>, is_workers: bool) -> (u64, u64) {
    let (claimed, spent, needed) = holding.map_or((0, 0, 0), |holding| {
        (holding.claimed.min(LARGEST_POOL), holding.spent, holding.needed)
    });
    let left = left(pool, others, spent);
    let holders = others.live + 1;
    let share = match pool.measure {
        _ if is_workers => 0,
        // A result is charged when it comes, with no time to ask for more.
        Measure::InputTokens | Measure::TotalTokens => left / (holders + 1),
        _ => left / (4 * holders.max(2)),
    };
    let wanted = if needed <= left {
        share.max(needed).max(holding.map_or(0, |holding| holding.wished).min(left))
    } else {
        share
    };
    (claimed.max(spent.min(LARGEST_POOL) + wanted), share)
}

/// A journal that has ended says what was spent after the last report, so the rest of each slice
/// comes back. What stays is folded into one row, or a pool would grow with every proxy it has had.
pub(super) async fn settle(tx: &mut Tx, sidecar: &Row, journalled: &Usage) -> Result<()> {
    #[derive(Deserialize)]
    struct Slice {
        pool: String,
        period_end: u64,
        measure: Measure,
        amount: u64,
        spent: u64,
    }
    let slices = sql!("DELETE FROM escrow WHERE sidecar_id = ? RETURNING *", sidecar.id)
        .all(&mut *tx)
        .await?;
    for Slice { pool, period_end, measure, amount, spent } in slices {
        let since_report =
            journalled.of(measure).saturating_sub(sidecar.reported_usage.of(measure));
        add_for_good(
            tx,
            &pool,
            period_end,
            measure,
            amount.min(spent.saturating_add(since_report)),
        )
        .await?;
    }
    Ok(())
}

/// For calls that control decides within this change: all that no proxy holds, of each budget.
pub(crate) async fn what_is_left(tx: &mut Tx, run_id: &str) -> Result<Vec<Lease>> {
    let tenant_id = tx.tenant_id.clone();
    let quotas = tenants::quotas(&mut *tx, &tenant_id).await?;
    let (_, pools) = pools::of_run(&mut *tx, (&tenant_id, &quotas), run_id).await?;
    let holders = others_in(tx, "none", &pools).await?;
    let lease = |(pool, others): (Pool, &Others)| Lease {
        ceiling: left(&pool, others, 0),
        was_refused: true,
        ..Lease::empty(pool.id, pool.name, pool.measure, pool.ends_at)
    };
    Ok(pools.into_iter().zip(&holders).map(lease).collect())
}

pub(crate) async fn spend(tx: &mut Tx, leases: &[Lease]) -> Result<()> {
    for lease in leases.iter().filter(|lease| lease.spent > 0) {
        add_for_good(tx, &lease.pool, lease.ends_at.unwrap_or(0), lease.measure, lease.spent)
            .await?;
    }
    Ok(())
}

async fn add_for_good(
    tx: &mut Tx,
    pool: &str,
    period_end: u64,
    measure: Measure,
    amount: u64,
) -> Result<()> {
    sql!(
        "INSERT INTO escrow (pool, period_end, sidecar_id, measure, amount, spent) VALUES (?, ?, '', ?, ?, 0)
         ON CONFLICT (pool, period_end, sidecar_id) DO UPDATE SET amount = escrow.amount + excluded.amount",
        pool, period_end, Word(measure), amount,
    )
    .run(tx)
    .await
    .map(drop)
}
