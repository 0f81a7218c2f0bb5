//! What a run will have cost at its end, if it goes on as it has.

use ferrule_api::runs::Forecast;
use ferrule_engine::{CENT, Limit, Measure, Scope, Usage};

/// The weight of the newest call in the recent cost, in tenths.
const NEWEST_WEIGHT: u128 = 3;
const CALLS_ASSUMED_LEFT: u64 = 50;

pub(super) fn recent_cost(before: u64, calls_before: u64, cost: u64) -> u64 {
    if calls_before == 0 {
        cost
    } else {
        ((u128::from(cost) * NEWEST_WEIGHT + u128::from(before) * (10 - NEWEST_WEIGHT)) / 10) as u64
    }
}

/// With whether either projection passes the run's cost budget.
pub(super) fn forecast(
    used: &Usage,
    recent_cost: u64,
    elapsed_ms: u64,
    limits: &[Limit],
) -> Option<(Forecast, bool)> {
    let limit = |measure: Measure| {
        let own = limits.iter().filter(|limit| {
            limit.measure == measure && limit.scope == Scope::Run && limit.per.is_none()
        });
        own.map(|limit| limit.amount).min()
    };
    let calls = Some(used.tool_calls).filter(|calls| *calls > 0)? as f64;
    let by_calls = limit(Measure::ToolCalls).map(|limit| limit.saturating_sub(used.tool_calls));
    let by_time = limit(Measure::WallTime)
        .filter(|_| elapsed_ms > 0)
        .map(|limit| (limit.saturating_sub(elapsed_ms) as f64 * calls / elapsed_ms as f64) as u64);
    let remaining_calls = by_calls.into_iter().chain(by_time).min().unwrap_or(CALLS_ASSUMED_LEFT);
    let cents = |cost: f64| cost.round() / CENT as f64;
    let at = |cost_a_call: f64| cents(used.cost as f64 + cost_a_call * remaining_calls as f64);
    let forecast = Forecast {
        linear_cost_cents: at(used.cost as f64 / calls),
        ewma_cost_cents: at(recent_cost as f64),
        remaining_calls,
        budget_cents: limit(Measure::Cost).map(|limit| cents(limit as f64)),
    };
    let breach = forecast
        .budget_cents
        .is_some_and(|budget| forecast.linear_cost_cents.max(forecast.ewma_cost_cents) > budget);
    Some((forecast, breach))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recent_rise_shows_in_the_weighted_projection_before_the_linear_one() {
        let costs = [1, 1, 1, 1, 11].map(|cents| cents * CENT);
        let recent =
            (0..).zip(costs).fold(0, |recent, (before, cost)| recent_cost(recent, before, cost));
        let used = Usage { tool_calls: 5, cost: 15 * CENT, ..Usage::default() };
        let limit = |measure, amount| Limit { scope: Scope::Run, per: None, measure, amount };
        let limits = [
            limit(Measure::ToolCalls, 15),
            limit(Measure::Cost, 50 * CENT),
            limit(Measure::WallTime, 10_000),
        ];
        let expected = Forecast {
            linear_cost_cents: 45.0,
            ewma_cost_cents: 55.0,
            remaining_calls: 10,
            budget_cents: Some(50.0),
        };
        assert_eq!(forecast(&used, recent, 1000, &limits), Some((expected, true)));
        let (short_of_time, breach) = forecast(&used, recent, 5000, &limits).unwrap();
        assert_eq!((short_of_time.remaining_calls, breach), (5, false));
    }
}
