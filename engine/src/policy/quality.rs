//! The part of an agent file that says how good it must be. No decision depends on it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::document::filled;

/// They are left out of a policy's hash, and out of what proxies are sent.
pub const DESCRIPTIVE_KEYS: [&str; 7] = [
    "capabilities",
    "agent_type",
    "metadata",
    "promotion",
    "signals",
    "span_role",
    "service_accounts",
];

/// Why a call is made. All but `primary` is overhead.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum SpanRole {
    #[default]
    Primary,
    Retry,
    Judge,
    Guardrail,
    Escalation,
    Revalidation,
    Monitor,
}

impl SpanRole {
    pub fn is_primary(&self) -> bool {
        *self == Self::Primary
    }
}

/// What a new version must show before a person may let it replace this one. Bounds are inclusive.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PromotionGate {
    /// The latest whole result of each must meet the bounds.
    pub suites: Vec<String>,
    /// In percent.
    pub min_pass_rate: Bounded<100>,
    #[serde(default, deserialize_with = "filled")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_avg_score: Option<Bounded<1>>,
    #[serde(default, deserialize_with = "filled")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_cents_per_task: Option<Bounded<1_000_000>>,
    /// Count results of recorded model turns, which say nothing of a prompt or a model.
    #[serde(default)]
    pub allow_mock: bool,
}

/// Below these a run or an agent is flagged, and nothing is stopped.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Thresholds {
    /// The share of the model's answers that call a tool: 0.4.
    pub min_firing_rate: Bounded<1>,
    /// The share of the output's claims whose words stand in a tool's result: 0.
    pub min_claim_grounding_rate: Bounded<1>,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self { min_firing_rate: Bounded(0.4), min_claim_grounding_rate: Bounded(0.0) }
    }
}

/// A number from 0 to `MOST`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "f64")]
#[schemars(inline)]
pub struct Bounded<const MOST: u32>(pub f64);

impl<const MOST: u32> TryFrom<f64> for Bounded<MOST> {
    type Error = String;

    fn try_from(number: f64) -> Result<Self, String> {
        match MOST {
            // As a floor in percent, 0.9 would pass nearly anything.
            100 if number > 0.0 && number <= 1.0 => {
                Err(format!("this is in percent; write {}", (number * 100.0).round()))
            }
            _ if (0.0..=MOST.into()).contains(&number) => Ok(Self(number)),
            _ => Err(format!("write a number from 0 to {MOST}")),
        }
    }
}
