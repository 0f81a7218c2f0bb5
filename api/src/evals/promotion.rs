//! What people decide from evals.

use ferrule_engine::{Digest, PromotionGate, history};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPromotion {
    /// An id or a name.
    pub agent_id: String,
    /// If given, it must be the challenger's.
    pub challenger_version_id: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PromotionStatus {
    Refused,
    PendingApproval,
    Promoted,
    Rejected,
}

/// Its JSON is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Promotion {
    pub agent: String,
    pub champion_version: u64,
    pub challenger_version: u64,
    pub challenger_version_id: String,
    pub status: PromotionStatus,
    pub checks: Vec<Check>,
    /// Of the two versions and the checks.
    pub content_hash: Digest,
    pub created_at: Timestamp,
    pub resolved_by: Option<String>,
    pub note: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Check {
    pub suite: String,
    pub eval_id: Option<String>,
    /// Of that result, whole.
    pub eval_hash: Option<Digest>,
    pub passed: bool,
    pub message: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PromotionState {
    pub champion_version: u64,
    pub challenger_version: Option<u64>,
    /// The champion's. Without one, a new version goes live at once.
    pub gate: Option<PromotionGate>,
    /// The latest decision about this challenger, or with none, about the last. The audit has all.
    pub latest: Option<Promotion>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Resolution {
    #[serde(alias = "approve")]
    pub approved: bool,
    #[serde(alias = "reason")]
    pub note: Option<String>,
    /// Of what the person has read. If that is no longer what is asked, the answer is 409.
    pub content_hash: Option<Digest>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewSuggestion {
    pub eval_id: String,
    pub title: String,
    pub evidence: String,
    /// A JSON merge patch for the policy of the version that was evaluated.
    pub patch: Map<String, Value>,
}

/// Its JSON is a stored format.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Suggestion {
    pub id: String,
    pub agent: String,
    #[serde(flatten)]
    pub proposal: NewSuggestion,
    /// On the agent's latest 10,000 calls, when it was made.
    pub effect: history::Comparison,
    pub content_hash: Digest,
    /// `pending`, `approved` or `rejected`. None of them changes a policy.
    pub status: String,
    pub created_at: Timestamp,
    pub resolved_by: Option<String>,
    pub note: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SuggestionFilter {
    pub eval_id: Option<String>,
    pub status: Option<String>,
}
