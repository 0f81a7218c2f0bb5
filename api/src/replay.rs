//! Deciding the audit's calls again.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Draft {
    /// A policy's or an agent's file.
    pub source: String,
    /// A name. Every agent's calls, if left out.
    pub agent: Option<String>,
    pub since: Option<Timestamp>,
    /// How many of the latest calls: 10,000, and at most 200,000.
    pub limit: Option<u32>,
    /// For each group: 5, and at most 100.
    pub examples: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PastDecision {
    /// A step's id, or at least 12 digits of a recent decision's `provenance_id`.
    pub decision: String,
}
