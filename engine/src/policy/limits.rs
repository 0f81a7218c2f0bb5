//! Budgets, prices and rate limits, compiled.

use std::sync::Arc;

use super::{
    Scope,
    compile::within,
    file::{BudgetFile, PriceFile, RateLimitsFile},
    pattern::Patterns,
};
use crate::{
    document::{At, Problem},
    run::{CENT, Cost, Measure, Period},
};

const MAX_CENTS: f64 = 1e12;

/// One limit after another; a measure that is not here has none.
pub(crate) struct Budget {
    pub(crate) scope: Scope,
    pub(crate) per: Option<Period>,
    pub(crate) limits: Vec<(Measure, u64)>,
}

/// One limit of one budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Limit {
    pub scope: Scope,
    pub per: Option<Period>,
    pub measure: Measure,
    pub amount: u64,
}

#[derive(Clone)]
pub(crate) struct Rate {
    /// Names the count, so that it outlives an edit of the limit.
    pub(crate) id: Arc<str>,
    pub(super) tools: Option<Patterns>,
    pub(crate) counts: Counts,
    pub(crate) per_minute: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counts {
    Requests,
    Tokens,
}

pub(super) fn cost(cents: &At<f64>) -> Result<Cost, Problem> {
    let cost = (within(Some(cents), 0.0, 0.0..=MAX_CENTS)? * CENT as f64).round() as Cost;
    Ok(if cents.value > 0.0 { cost.max(1) } else { 0 })
}

pub(super) fn budget(written: &BudgetFile) -> Result<Budget, Problem> {
    let limits = [
        (Measure::ToolCalls, written.max_tool_calls),
        (Measure::Cost, written.max_cost_cents.as_ref().map(cost).transpose()?),
        (Measure::InputTokens, written.max_input_tokens),
        (Measure::OutputTokens, written.max_output_tokens),
        (Measure::TotalTokens, written.max_total_tokens),
        (Measure::WallTime, written.max_wall_time_ms),
    ];
    let limits =
        limits.into_iter().filter_map(|(measure, limit)| Some((measure, limit?))).collect();
    Ok(Budget { scope: written.scope, per: written.per, limits })
}

pub(super) fn price(written: &PriceFile) -> Result<(Patterns, Cost), Problem> {
    Ok((Patterns::compile(&written.tools)?, cost(&written.cents)?))
}

pub(super) fn rates(written: &RateLimitsFile) -> Result<Vec<Arc<Rate>>, Problem> {
    let overall = [
        ("requests_per_minute", Counts::Requests, written.requests_per_minute),
        ("tokens_per_minute", Counts::Tokens, written.tokens_per_minute),
    ];
    let mut rates: Vec<Rate> = (overall.into_iter())
        .filter_map(|(id, counts, limit)| {
            Some(Rate { id: id.into(), tools: None, counts, per_minute: limit?.get() })
        })
        .collect();
    for limit in &written.per_tool {
        let names: Vec<&str> = limit.tools.iter().map(|name| name.as_str()).collect();
        let id = format!("per_tool: {}", names.join(", "));
        if let Some(name) = limit.tools.first().filter(|_| rates.iter().any(|rate| *rate.id == id))
        {
            return Err(name
                .error("these tools already have a rate limit")
                .help("keep the lower one"));
        }
        let tools = Some(Patterns::compile(&limit.tools)?);
        rates.push(Rate {
            id: id.into(),
            tools,
            counts: Counts::Requests,
            per_minute: limit.requests_per_minute.get(),
        });
    }
    Ok(rates.into_iter().map(Arc::new).collect())
}
