//! Calls, spend and threats over time, from sums that follow the audit.

mod counting;

pub(crate) use counting::keep_counting;
use ferrule_api::usage::{Counts, Point, Range, Share, UsageFilter, UsageReport};
use jiff::Timestamp;

use crate::{
    app::App,
    caller::READERS,
    error::Result,
    store::sql,
    web::{Ctx, Json, Query, Routes},
};

const MINUTE: u64 = 60_000;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;
/// Each step that sums are kept by, and for how long.
const STEPS: [(u64, u64); 3] = [(MINUTE, 2 * HOUR), (HOUR, 8 * DAY), (DAY, 32 * DAY)];
const MOST_NAMED: u32 = 20;

const SUMS: &str = "CAST(COALESCE(SUM(allowed), 0) AS BIGINT) AS allowed, CAST(COALESCE(SUM(refused), 0) AS BIGINT) AS refused,
    CAST(COALESCE(SUM(held), 0) AS BIGINT) AS held, CAST(COALESCE(SUM(ended), 0) AS BIGINT) AS ended,
    CAST(COALESCE(SUM(failed), 0) AS BIGINT) AS failed, CAST(COALESCE(SUM(duration_us), 0) AS BIGINT) AS duration_us,
    CAST(COALESCE(SUM(threats), 0) AS BIGINT) AS threats, CAST(ABS(COALESCE(SUM(input_tokens), 0)) AS BIGINT) AS input_tokens,
    CAST(ABS(COALESCE(SUM(output_tokens), 0)) AS BIGINT) AS output_tokens, CAST(COALESCE(SUM(cost), 0) AS BIGINT) AS cost_cents_micro";

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/usage",
        READERS,
        "Get calls, tokens, spend and threats over time, and by agent, tool and model",
        report,
    );
}

pub(crate) async fn forget_old(app: &App) -> Result<()> {
    for (step, kept) in STEPS {
        sql!(
            "DELETE FROM usage_counts WHERE step_ms = ? AND start_at < ?",
            step,
            ferrule_api::now() - kept
        )
        .run(app.db.writer())
        .await?;
    }
    Ok(())
}

async fn report(ctx: Ctx, Query(filter): Query<UsageFilter>) -> Result<Json<UsageReport>> {
    counting::catch_up_if_close(&ctx.app, ctx.tenant_id()).await?;
    let (stored, step, count) = match filter.range.unwrap_or_default() {
        Range::Hour => (MINUTE, MINUTE, 60),
        Range::Day => (HOUR, HOUR, 24),
        Range::Week => (HOUR, 6 * HOUR, 28),
        Range::Month => (DAY, DAY, 30),
    };
    let (db, first) = (&ctx.app.db, (ferrule_api::now() / step + 1 - count) * step);
    let sums = sql!(SUMS)
        .then(sql!(
            "FROM usage_counts WHERE tenant_id = ? AND step_ms = ? AND start_at >= ?",
            ctx.tenant_id(),
            stored,
            first
        ))
        .and("agent = ?", filter.agent);
    let busiest = |name: &'static str, which: &'static str| {
        sql!(name)
            .then(sums.clone())
            .then(sql!(which))
            .then(sql!("GROUP BY 1 ORDER BY SUM(allowed + refused) DESC, 1 LIMIT ?", MOST_NAMED))
            .all::<Share>(db)
    };
    let (total, known, agents, tools, models) = tokio::try_join!(
        sql!("SELECT").then(sums.clone()).one(db),
        sql!("SELECT start_at / ? * ? AS start_at,", step, step)
            .then(sums.clone())
            .then(sql!("GROUP BY 1"))
            .all::<Point>(db),
        busiest("SELECT agent AS name,", ""),
        busiest("SELECT name,", "AND model_flag = 0 AND name <> ''"),
        busiest("SELECT name,", "AND model_flag = 1"),
    )?;
    let point = |place: u64| {
        let start_at =
            Timestamp::from_millisecond((first + place * step).cast_signed()).unwrap_or_default();
        Point {
            start_at,
            counts: known
                .iter()
                .find(|point| point.start_at == start_at)
                .map_or(Counts::default(), |point| point.counts),
        }
    };
    Ok(Json(UsageReport {
        step_seconds: step / 1000,
        total,
        points: (0..count).map(point).collect(),
        agents,
        tools,
        models,
    }))
}
