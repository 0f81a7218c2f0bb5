//! Results of evals, the promotion of an agent's version, and suggestions for its harness.

mod compare;
mod promotion;

use std::collections::BTreeMap;

pub use compare::{Comparison, Difference, interval};
use ferrule_engine::Digest;
use jiff::Timestamp;
pub use promotion::{
    Check, NewPromotion, NewSuggestion, Promotion, PromotionState, PromotionStatus, Resolution,
    Suggestion, SuggestionFilter,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const MAX_TRIALS: usize = 5000;

/// All around the model that can change a score.
pub type Harness = BTreeMap<String, Value>;

/// Control works out the figures, from these and from the runs themselves.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewEval {
    pub agent_version_id: String,
    #[serde(flatten)]
    pub setting: Setting,
    /// What only the runner knows of it.
    pub harness: Harness,
    pub trials: Vec<Trial>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Setting {
    pub suite: String,
    /// Of its tasks and scorers.
    pub suite_hash: Digest,
    /// Whether the model's turns were recorded ones.
    pub mock: bool,
    /// Whether tasks of the suite were left out.
    pub partial: bool,
    /// In percent.
    pub min_pass_rate: f64,
}

/// One run of one task.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Trial {
    pub task_id: String,
    pub run_id: String,
    pub scores: Vec<Score>,
    /// The rest is control's to fill in. It passes if its run completed and every scorer passed.
    #[serde(default)]
    pub passed: bool,
    #[serde(default)]
    pub score: f64,
    /// Why its run did not complete.
    #[serde(default)]
    pub problem: Option<String>,
    /// With its child runs and its judges.
    #[serde(default)]
    pub cost_cents: f64,
    #[serde(default)]
    pub overhead_cents: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Score {
    pub scorer: String,
    pub status: ScoreStatus,
    /// From 0 to 1.
    pub score: f64,
    pub reason: String,
    /// A judge's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run_id: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ScoreStatus {
    Passed,
    Failed,
    /// The scorer could not run.
    Error,
}

/// Its JSON is a stored format, in control and as a report.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Eval {
    pub format: u32,
    pub id: String,
    pub agent: String,
    pub agent_version: u64,
    pub agent_version_id: String,
    pub policy_hash: Digest,
    #[serde(flatten)]
    pub setting: Setting,
    pub model: String,
    pub harness: Harness,
    pub harness_hash: Digest,
    pub tasks: u64,
    pub total_trials: u64,
    /// The trials in which a scorer could not run.
    pub errors: u64,
    /// In percent of the trials.
    #[serde(serialize_with = "crate::cents")]
    pub pass_rate: f64,
    /// Wilson's, at 95%.
    pub pass_rate_interval: [f64; 2],
    pub avg_score: f64,
    /// In cents, for one trial.
    pub cost_per_task: f64,
    pub created_at: Timestamp,
    /// Empty in a list.
    #[serde(default)]
    pub trials: Vec<Trial>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct EvalFilter {
    /// An id or a name.
    pub agent_id: Option<String>,
    pub agent_version_id: Option<String>,
    pub suite: Option<String>,
    pub model: Option<String>,
    pub harness_hash: Option<String>,
}

impl Eval {
    pub const FORMAT: u32 = 1;

    /// How sure the pass rate is.
    pub fn certainty(&self) -> String {
        let [low, high] = self.pass_rate_interval;
        if self.setting.mock {
            "recorded turns".into()
        } else {
            format!("95%: {low:.0} to {high:.0}")
        }
    }

    pub fn meets_its_floor(&self) -> bool {
        self.pass_rate >= self.setting.min_pass_rate && self.errors == 0
    }

    /// Whether the other is a whole result of the same suite, got in the same way.
    pub fn is_comparable_to(&self, other: &Self) -> bool {
        let (own, its) = (&self.setting, &other.setting);
        self.id != other.id && own.suite == its.suite && own.mock == its.mock && !its.partial
    }
}

impl Trial {
    pub fn has_error(&self) -> bool {
        self.scores.iter().any(|score| score.status == ScoreStatus::Error)
    }

    /// Empty if it passed.
    pub fn why_not_passed(&self) -> String {
        let scores = self.scores.iter().filter(|score| score.status != ScoreStatus::Passed);
        let said = |score: &Score| {
            let trouble = if score.status == ScoreStatus::Error { " could not run" } else { "" };
            format!("{}{trouble}: {}", score.scorer, score.reason)
        };
        self.problem.iter().cloned().chain(scores.map(said)).collect::<Vec<_>>().join("; ")
    }
}

crate::page::listed!(Eval => "evals", Suggestion => "suggestions");
