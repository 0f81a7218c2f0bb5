//! Measures of how a run went, which stop nothing.

use std::collections::BTreeMap;

use ferrule_engine::SpanRole;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Raw;

/// On a request to a proxy's model route.
pub const SPAN_ROLE_HEADER: &str = "x-ferrule-span-role";

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Signals {
    pub runs: u64,
    pub model_turns: u64,
    /// The share of those that called a tool.
    pub tool_call_firing_rate: Option<f64>,
    pub min_firing_rate: f64,
    pub is_firing_low: bool,
    pub primary_cents: f64,
    pub overhead_cents: f64,
    pub overhead_by_role: BTreeMap<SpanRole, f64>,
    /// The sentences of a worker's output that have three words of substance or more.
    pub claims: u64,
    /// The share of those whose words mostly stand in one tool's result. It says nothing of truth.
    pub claim_grounding_rate: Option<f64>,
    pub min_claim_grounding_rate: f64,
    pub is_grounding_low: bool,
    /// Up to five runs, by the share of their cost that is overhead.
    pub most_overhead: Vec<RunShare>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RunShare {
    pub run_id: String,
    pub share: f64,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TrainingExport {
    /// From 0 to 1. It stands for every step's own score.
    pub run_score: Option<f64>,
}

/// One step, redacted.
#[derive(Debug, Serialize)]
pub struct TrainingSignal<'a> {
    pub run_id: &'a str,
    pub step_id: &'a str,
    /// The run's input and the observation before.
    pub state: Raw,
    pub action: Raw,
    pub observation: Raw,
    /// 1 if the step completed, and else 0.
    pub outcome_score: f64,
}
