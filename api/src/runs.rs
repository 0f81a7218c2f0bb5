//! Runs and their steps.

use ferrule_engine::{
    Digest, Label, Measure, Usage,
    routing::{Choice, Wanted},
};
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
    /// People see it with its secrets redacted. With it and a model, the run is for a worker.
    pub input: Option<Raw>,
    #[serde(default)]
    pub config: RunConfig,
    /// The run whose budget this one draws on, and whose labels it inherits.
    pub parent_run_id: Option<String>,
    /// Makes it a run of an eval. Only an operator may.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eval: Option<EvalRun>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EvalRun {
    /// The champion's or the challenger's.
    pub agent_version_id: String,
    /// Only a worker that names the run takes it, or its children.
    pub reserved: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RunConfig {
    /// As `budget` in a policy. It binds beside the policy's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget: Option<Value>,
    /// These three stand in for the agent's own, for a worker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub system_prompt: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_iterations: Option<u32>,
}

impl RunConfig {
    /// Takes from `earlier` what this leaves out.
    pub fn or(self, earlier: Self) -> Self {
        Self {
            budget: self.budget.or(earlier.budget),
            model: self.model.or(earlier.model),
            system_prompt: self.system_prompt.or(earlier.system_prompt),
            max_iterations: self.max_iterations.or(earlier.max_iterations),
        }
    }
}

/// A new run from another's record. With neither `step` nor `from`, no model and no tool is called.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewReplay {
    /// Do the step of this number again, through the gate, and stop.
    pub step: Option<u64>,
    /// Keep the steps up to this number, and go on afresh from there.
    pub from: Option<u64>,
    pub input: Option<Raw>,
    #[serde(default)]
    pub config: RunConfig,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Comparison {
    /// Whether both asked the same, got the same and ended the same.
    pub same: bool,
    pub runs: [Run; 2],
    pub steps: Vec<ComparedStep>,
    /// The places at which the router chose differently.
    #[serde(default)]
    pub routing_drift: Vec<String>,
}

/// One choice of the router. Its JSON is a stored format.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Routing {
    pub place: String,
    #[serde(flatten)]
    pub wanted: Wanted,
    #[serde(flatten)]
    pub choice: Choice,
    /// A replay from the record starts none.
    pub child_run_id: Option<String>,
    /// In a replay: whom the other run chose here, if the hashes differ.
    pub drifted_from: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ComparedStep {
    pub place: String,
    /// `same`, `request`, `result`, `only_first` or `only_second`.
    pub difference: String,
    pub first: Option<StepSummary>,
    pub second: Option<StepSummary>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct StepSummary {
    pub step_number: u64,
    pub name: String,
    pub outcome: StepOutcome,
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
    /// Whether it, or an ancestor, is a run of an eval.
    #[serde(default)]
    pub eval: bool,
    pub status: RunStatus,
    pub status_reason: Option<String>,
    pub input: Option<Raw>,
    /// What a worker ended it with, redacted.
    pub output: Option<Raw>,
    pub workflow_id: Option<String>,
    /// The run from whose record this one was made.
    pub replay_of: Option<String>,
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
    pub workflow_id: Option<String>,
    pub status: Option<RunStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub id: String,
    pub run_id: String,
    pub step_number: u64,
    /// `tool`, or `retrieval` for a resource or a prompt, `llm` for a model or sampling, `human` for
    /// elicitation or a workflow's approval.
    pub step_type: String,
    /// `running`, `completed`, `failed`, `waiting_approval`, or `skipped` if it was refused. A held
    /// call is `skipped` after its verdict, and what then becomes of it is a step of its own.
    pub status: String,
    #[serde(default)]
    pub server: String,
    pub tool_name: String,
    /// The arguments, redacted.
    pub input: Raw,
    /// These two are an action's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub context: Option<Raw>,
    pub decision: Raw,
    pub outcome: Option<String>,
    pub duration_us: Option<u64>,
    pub model: Option<String>,
    #[serde(default)]
    pub input_tokens: u64,
    #[serde(default)]
    pub output_tokens: u64,
    #[serde(default, serialize_with = "crate::cents")]
    pub cost_cents: f64,
    /// This and the next three come from a worker's checkpoint, if the step has one.
    pub place: Option<String>,
    pub output: Option<Raw>,
    pub error: Option<String>,
    #[serde(default)]
    pub artifacts: Vec<Artifact>,
    pub created_at: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct StepFilter {
    pub newest_first: Option<bool>,
}

/// A budget that a run draws on: its own, an ancestor's, its agent's or its tenant's.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Budget {
    pub name: String,
    pub measure: Measure,
    /// These two are in calls, tokens, milliseconds or millionths of a cent.
    pub limit: u64,
    /// As of each proxy's last report.
    pub spent: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Budgets {
    pub budgets: Vec<Budget>,
}

/// What people see of a checkpoint. Its JSON is a stored format.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct StepOutcome {
    /// Redacted, and cut to 16 KiB.
    pub output: Option<Raw>,
    pub error: Option<String>,
    pub usage: Usage,
    pub artifacts: Vec<Artifact>,
}

/// Something other than text that a tool gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Artifact {
    /// `image`, `audio`, `resource` or `resource_link`.
    pub kind: String,
    pub uri: Option<String>,
    pub media_type: Option<String>,
    /// These two are of its content as MCP carries it.
    pub bytes: u64,
    pub sha256: Digest,
}

crate::page::listed!(Run => "runs", Step => "steps", Routing => "decisions");
