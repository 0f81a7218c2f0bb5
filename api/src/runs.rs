//! Runs and their steps.

use ferrule_engine::Label;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Raw;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RunStatus {
    Queued,
    Running,
    WaitingApproval,
    Completed,
    Failed,
    Cancelled,
    BudgetKilled,
    PolicyBlocked,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRun {
    /// The agent's id or name.
    pub agent_id: String,
    /// Stored with its secrets redacted.
    pub input: Option<Raw>,
    #[serde(default)]
    pub config: RunConfig,
    /// The run whose budget this one draws on, and whose labels it inherits.
    pub parent_run_id: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RunConfig {
    /// As `budget` in a policy. It binds beside the policy's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget: Option<Value>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Run {
    pub id: String,
    pub agent_id: String,
    pub agent: String,
    pub agent_version_id: String,
    pub project_id: String,
    pub parent_run_id: Option<String>,
    /// Whether it is the run that the agent's proxies share.
    pub standing: bool,
    pub status: RunStatus,
    pub status_reason: Option<String>,
    pub input: Option<Raw>,
    pub config: RunConfig,
    pub labels: Vec<Label>,
    pub step_count: u64,
    pub tool_calls: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    #[serde(serialize_with = "crate::cents")]
    pub cost_cents: f64,
    pub threat_count: u64,
    pub forecast: Option<Forecast>,
    pub budget_breach_projected: bool,
    pub created_at: Timestamp,
    pub started_at: Option<Timestamp>,
    pub completed_at: Option<Timestamp>,
}

/// What the run will have cost at its end.
#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Forecast {
    /// At its mean cost a call so far.
    pub linear_cost_cents: f64,
    /// At its recent cost a call.
    pub ewma_cost_cents: f64,
    /// What its call and time budgets leave, or 50 if it has neither.
    pub remaining_calls: u64,
    pub budget_cents: Option<f64>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RunFilter {
    /// An id or a name.
    pub agent_id: Option<String>,
    pub project_id: Option<String>,
    pub parent_run_id: Option<String>,
    pub status: Option<RunStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub id: String,
    pub run_id: String,
    pub step_number: u64,
    /// `tool`, or `retrieval` for a resource or a prompt, `llm` for sampling, `human` for elicitation.
    pub step_type: String,
    /// `running`, `completed`, `failed`, `waiting_approval`, or `skipped` if it was refused. A held
    /// call is `skipped` after its verdict, and what then becomes of it is a step of its own.
    pub status: String,
    pub tool_name: String,
    /// The arguments, redacted.
    pub input: Raw,
    pub decision: Raw,
    pub outcome: Option<String>,
    pub duration_us: Option<u64>,
    pub created_at: Timestamp,
}

crate::page::listed!(Run => "runs", Step => "steps");
