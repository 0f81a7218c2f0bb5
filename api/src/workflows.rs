//! Runs of workflows, and the attempts at their steps. A workflow itself is in the registry.

use ferrule_engine::workflow::StepKind;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Raw, runs::RunConfig};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWorkflowRun {
    /// An id or a name.
    pub workflow_id: String,
    /// In place of the workflow's `agent`, or of the agent that has the workflow's name.
    pub agent_id: Option<String>,
    pub input: Option<Raw>,
    #[serde(default)]
    pub config: RunConfig,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ExecutionStatus {
    Running,
    WaitingApproval,
    Completed,
    Failed,
    Skipped,
}

/// One attempt at one step.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Execution {
    pub id: String,
    pub workflow_run_id: String,
    /// Its place among the run's executions, from 0.
    pub number: u64,
    pub step_id: String,
    pub step_type: StepKind,
    pub attempt: u64,
    pub status: ExecutionStatus,
    /// Redacted.
    pub output: Option<Raw>,
    pub error: Option<String>,
    pub started_at: Timestamp,
    pub completed_at: Option<Timestamp>,
}

/// A repeat finds the same execution.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewExecution {
    pub step_id: String,
    pub step_type: StepKind,
    pub attempt: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ExecutionResult {
    pub status: ExecutionStatus,
    pub output: Option<Raw>,
    pub error: Option<String>,
}

crate::page::listed!(Execution => "executions");
