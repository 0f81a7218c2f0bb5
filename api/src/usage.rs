//! What agents have done over time.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The last hour by minutes, day by hours, week by six hours, or 30 days by days of UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Range {
    Hour,
    #[default]
    Day,
    Week,
    Month,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct UsageFilter {
    /// `day`, if left out.
    pub range: Option<Range>,
    /// A name.
    pub agent: Option<String>,
}

/// Calls to tools and to models alike.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Counts {
    pub allowed: u64,
    pub refused: u64,
    /// Each time that a call waited for a person.
    pub held: u64,
    /// Of those allowed, how many have ended, and how many of these in an error.
    pub ended: u64,
    pub failed: u64,
    /// Of those that have ended, summed.
    pub duration_us: u64,
    pub threats: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub cost_cents: f64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Point {
    pub start_at: Timestamp,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Share {
    pub name: String,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct UsageReport {
    pub step_seconds: u64,
    pub total: Counts,
    /// One for each step, oldest first.
    pub points: Vec<Point>,
    /// These three have the 20 with the most calls.
    pub agents: Vec<Share>,
    pub tools: Vec<Share>,
    pub models: Vec<Share>,
}
