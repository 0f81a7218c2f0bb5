//! What the Airlock found, and its settings for a whole tenant.

use ferrule_engine::Level;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::Raw;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Threat {
    pub id: String,
    pub run_id: String,
    pub agent_id: String,
    pub step_id: Option<String>,
    pub tool_name: String,
    pub risk_score: u8,
    pub risk_level: Level,
    pub violation_type: String,
    pub violation_details: String,
    /// The call's arguments, redacted.
    pub blocked_payload: Option<Raw>,
    /// A JSON Pointer to the match.
    pub location: String,
    pub trigger_pattern: String,
    /// `blocked`, `held`, `redacted` or `logged`.
    pub action: String,
    pub shadow_mode: bool,
    pub created_at: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ThreatFilter {
    pub run_id: Option<String>,
    /// An id or a name.
    pub agent_id: Option<String>,
    pub risk_level: Option<Level>,
    pub violation_type: Option<String>,
    pub action: Option<String>,
}

/// Keys of a policy's `airlock` section, which override those of every agent. An update is a JSON
/// merge patch: null hands a key back to the agents' own policies.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct AirlockConfig {
    /// If given in an update, the version that it was made from.
    pub version: Option<u64>,
    #[serde(flatten)]
    pub settings: Map<String, Value>,
}

/// The Airlock's settings for an agent whose policy has none of its own.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AirlockView {
    pub version: u64,
    /// The keys that the tenant has set, which bind every agent.
    pub overrides: Map<String, Value>,
    /// These two are in the answer to an update.
    pub previous_mode: Option<Value>,
    pub updated_at: Option<Timestamp>,
    #[serde(flatten)]
    pub settings: Map<String, Value>,
}

crate::page::listed!(Threat => "threats");
