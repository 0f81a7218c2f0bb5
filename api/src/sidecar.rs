//! What a proxy and control say to each other. A sidecar's id is that of its journal stream.

use ferrule_engine::{Digest, Label, Measure, Millis, Usage};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::signing::{Signed, Statement};

pub const MAX_BATCH_BYTES: usize = 8 << 20;
pub const MAX_BATCH_RECORDS: usize = 5000;
/// A watch is never silent for longer than this.
pub const HEARTBEAT: std::time::Duration = std::time::Duration::from_secs(5);

/// One agent's policy at one time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bundle {
    pub tenant_id: String,
    pub agent_id: String,
    pub agent: String,
    /// Rises with every change, so that an old bundle cannot be passed off as new.
    pub generation: u64,
    pub paused: bool,
    /// The policy as JSON, with the tenant's Airlock settings merged in.
    pub policy: String,
    /// Tool definitions that a person has accepted in control.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub accepted_definitions: Vec<AcceptedDefinition>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AcceptedDefinition {
    pub server: String,
    pub digest: Digest,
}

impl Statement for Bundle {
    const PURPOSE: &'static str = "ferrule policy bundle 1";
}

/// Sent again after every break in the connection.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Attach {
    pub sidecar_id: String,
    pub agent: String,
    /// A run of the agent to join. A key that may start runs can also name a new one.
    pub run_id: Option<String>,
    /// From a worker: its lease on that run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease_id: Option<String>,
    /// Sidecars that give the same one, and whose key may start runs, share a run while any is live.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_id: Option<String>,
    pub host: String,
    pub version: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Attachment {
    pub run_id: String,
    /// Whether the run is this sidecar's alone, and ends with it.
    pub owns_run: bool,
    /// The last record of its journal that control has.
    pub shipped: u64,
    pub view: View,
}

/// A line of a watch.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct View {
    pub bundle: Signed,
    pub successions: Vec<Signed>,
    /// For a delegate's run, the bundles of the agents that it works for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub outer: Vec<Signed>,
    /// These two only ever go one way.
    pub run_ended: bool,
    pub labels: Vec<Label>,
}

/// A sidecar's status and its request for budget. Amounts are totals, so a lost or repeated
/// message does no harm.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Report {
    /// Rises with each report. One that arrives late is refused.
    pub serial: u64,
    pub generation: u64,
    /// Journal records that control does not have yet.
    pub backlog: u64,
    /// Why it is not enforcing the latest bundle.
    pub problem: Option<String>,
    /// All that it has used so far, as its journal will show.
    pub usage: Usage,
    pub holdings: Vec<Holding>,
    /// A rule has ended its run.
    pub is_blocked: bool,
    /// It is ending, and wants nothing more.
    pub is_last: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Holding {
    pub pool: String,
    pub ends_at: Option<Millis>,
    /// What it has spent and may still spend. The rest of its slice comes back.
    pub claimed: u64,
    pub spent: u64,
    /// What a waiting call needs to be left.
    pub needed: u64,
    /// What a waiting call to a model could use, as far as the budget has it.
    #[serde(default)]
    pub wished: u64,
    /// How much of `spent` is set aside for calls to models that are under way.
    #[serde(default)]
    pub reserved: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Grants {
    /// The bundle whose budgets these are.
    pub generation: u64,
    pub grants: Vec<Grant>,
    /// When to report again, unless budget is needed sooner.
    pub next_report_ms: u64,
    /// For a worker: what it needs is not there now, but calls under way may give it back.
    #[serde(default)]
    pub must_wait: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Grant {
    pub pool: String,
    pub name: String,
    pub measure: Measure,
    pub ends_at: Option<Millis>,
    /// The most that it may have spent in all.
    pub ceiling: u64,
    /// How much unspent budget it should keep.
    pub share: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Shipment {
    /// The stream's process is gone and left no closing record, and nothing follows this batch.
    pub interrupted: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Receipt {
    /// The last record that control has. The next batch starts after it.
    pub shipped: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SidecarState {
    Live,
    /// Not heard from for 30 seconds. Its slices of budget count as spent.
    Silent,
    Closed,
    /// Its journal ended without a closing record.
    Interrupted,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Sidecar {
    pub id: String,
    pub agent_id: String,
    pub agent: String,
    pub run_id: String,
    pub state: SidecarState,
    pub host: String,
    pub version: String,
    /// Of the bundle that it enforces.
    pub generation: u64,
    pub latest_generation: u64,
    pub problem: Option<String>,
    pub shipped: u64,
    pub backlog: u64,
    pub created_at: Timestamp,
    pub last_contact_at: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SidecarFilter {
    /// An id or a name.
    pub agent_id: Option<String>,
    pub run_id: Option<String>,
    pub state: Option<SidecarState>,
}

crate::page::listed!(Sidecar => "sidecars");
