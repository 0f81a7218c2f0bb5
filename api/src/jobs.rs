//! What a worker and control say to each other. A job is a run that a worker drives.

use ferrule_engine::{AgentSettings, Digest};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Raw,
    runs::{RunStatus, StepOutcome},
};

/// Of a request that holds a checkpoint.
pub const MAX_CHECKPOINT_MIB: usize = 24;
/// Of the text of one answer, as deltas.
pub const MAX_DELTA_BYTES: usize = 256 << 10;
/// How the name of a budget begins that a run has from an ancestor.
pub const A_PARENTS: &str = "a parent run's";
/// Of an output as people see it.
pub const MAX_SHOWN_BYTES: usize = 16 << 10;

/// Waits up to 20 seconds for work.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct JobRequest {
    pub worker: String,
    /// How many more runs it can take.
    pub capacity: u32,
    /// How long a job stays with it after each heartbeat: from 500 ms to an hour.
    pub lease_ms: u32,
    /// Take only this run and its descendants.
    pub only_run: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Holds {
    pub jobs: Vec<Hold>,
}

/// A worker's right to drive a run. Once another has been given, this one is refused everywhere.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Hold {
    pub run_id: String,
    pub lease_id: String,
}

/// The answer lists the jobs that it still holds.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Heartbeat {
    pub worker: String,
    pub lease_ms: u32,
    pub lease_ids: Vec<String>,
}

/// A request about a job, from the worker that holds it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Leased<T> {
    pub lease_id: String,
    pub body: T,
}

/// All that a worker needs to go on with a run, unredacted.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Brief {
    pub agent: String,
    /// Of the version that the run began with, with the run's own settings laid over them.
    pub settings: AgentSettings,
    pub workflow: Option<String>,
    pub workflow_name: Option<String>,
    pub input: Value,
    /// Of the gate, as of the last checkpoint.
    pub memory: Value,
    /// How often a person has resumed the run.
    pub resumes: u64,
    pub records: Vec<Record>,
    /// The places whose request for approval ran out while the run waited.
    pub lapsed: Vec<String>,
    pub replay: Option<Replay>,
    /// For a replay, the other run's records that it may use.
    pub recording: Vec<Record>,
    /// Of the request that began the run.
    pub traceparent: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Record {
    /// Where in the run it was made, such as `turn/3/call/1`.
    pub place: String,
    pub step_id: String,
    pub content: Raw,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "mode", rename_all = "snake_case")]
pub enum Replay {
    Whole,
    Step {
        place: String,
    },
    /// From the checkpoint of this number.
    Fork {
        after: u64,
    },
}

/// Stored once for each place; a repeat changes nothing.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Checkpoint {
    pub place: String,
    /// Encrypted at rest, and served only to the worker that holds the run.
    pub content: Raw,
    /// What people see of it. A mark between steps has none.
    pub step: Option<StepReport>,
    pub memory: Value,
    /// The journal records that control may not have yet, as lines.
    pub journal: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct StepReport {
    pub step_type: String,
    /// The tool or the model.
    pub name: String,
    /// Redacted. Used for a step that no gate has put on record.
    pub input: Raw,
    pub outcome: StepOutcome,
    pub request_hash: Digest,
    pub result_hash: Digest,
    /// What no earlier delta has said of a model's answer.
    #[serde(default)]
    pub delta: Option<Delta>,
}

/// More of a model's answer, redacted.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Delta {
    pub place: String,
    /// How many characters of what came for this place stand before it. The rest is replaced.
    pub offset: u64,
    pub text: String,
}

/// Starts the child for a place in the run, or finds the one that was started.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewChild {
    pub place: String,
    /// Empty with `wanted`.
    pub agent: String,
    /// Has the router choose the agent.
    #[serde(default)]
    pub wanted: Option<ferrule_engine::routing::Wanted>,
    pub input: Value,
    /// Whether a model chose it, so that it gets no more than its parent may do.
    pub is_bound: bool,
    pub timeout_ms: Option<u64>,
    pub traceparent: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Child {
    pub id: String,
    pub agent: String,
    pub status: RunStatus,
    pub status_reason: Option<String>,
    pub has_ended: bool,
    /// Unredacted.
    pub output: Option<Value>,
    /// Whoever reads the output takes these on.
    pub labels: Vec<ferrule_engine::Label>,
}

/// Why a worker lets go of a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Release {
    Completed {
        output: Value,
        note: Option<String>,
        #[serde(default)]
        grounding: ferrule_engine::grounding::Grounding,
    },
    Failed {
        error: String,
    },
    BudgetKilled {
        error: String,
    },
    PolicyBlocked {
        error: String,
    },
    /// It is queued again when any of these has an answer.
    Waiting {
        waits: Vec<Wait>,
    },
    /// For another try. With an `error`, it counts toward the dead letters.
    HandedBack {
        error: Option<String>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Wait {
    pub place: String,
    /// A request for approval, or a child run.
    pub on_id: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    Ready,
    Held,
    Waiting,
    /// Workers took it again and again, and made no progress.
    Dead,
    Ended,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Job {
    pub run_id: String,
    pub agent_id: String,
    pub state: JobState,
    /// The last that held it.
    pub worker: Option<String>,
    /// How often it was taken since its last checkpoint.
    pub deliveries: u64,
    pub last_error: Option<String>,
    /// When it may be taken; for one that is held, when its lease runs out.
    pub due_at: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct JobFilter {
    pub state: Option<JobState>,
}

crate::page::listed!(Job => "jobs");
