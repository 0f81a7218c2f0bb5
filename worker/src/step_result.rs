//! What every kind of step's result can tell of itself.

use ferrule_api::{
    Raw,
    jobs::{self, MAX_SHOWN_BYTES},
    runs::StepOutcome,
};
use ferrule_engine::{
    Digest,
    json::{Json, Strictness},
    redact,
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

pub(crate) trait StepResult: Serialize + DeserializeOwned {
    fn outcome(&self) -> StepOutcome;
    /// Of what it says, without the ids that differ from one run to the next.
    fn digest(&self) -> Digest;

    fn delta(&self) -> Option<jobs::Delta> {
        None
    }

    /// What the run's output may draw on.
    fn evidence(&self) -> Option<&str> {
        None
    }
}

pub(crate) fn digest_of(value: &impl Serialize) -> Digest {
    Digest::of(&[&serde_json::to_vec(value).unwrap_or_default()])
}

/// For people.
pub(crate) fn shown(value: &impl Serialize) -> Raw {
    let text = serde_json::to_vec(value).unwrap_or_default();
    redact::arguments(
        Json::parse(&text, Strictness::LENIENT).unwrap_or(Json::NULL),
        MAX_SHOWN_BYTES,
    )
}

/// Text that is a JSON object or array, also in a code fence, is passed on as that.
pub(crate) fn as_value(text: &str) -> Value {
    let fenced = text.trim().strip_prefix("```json").and_then(|rest| rest.strip_suffix("```"));
    serde_json::from_str(fenced.unwrap_or(text))
        .ok()
        .filter(|value: &Value| value.is_object() || value.is_array())
        .unwrap_or(text.into())
}
