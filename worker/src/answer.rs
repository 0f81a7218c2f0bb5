//! What a model said in one step.

use ferrule_api::{jobs::Delta, runs::StepOutcome};
use ferrule_engine::{Digest, Usage};
use ferrule_proxy::driven::Reply;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::step_result::{StepResult, as_value, digest_of, shown};

#[derive(Serialize, Deserialize)]
pub(crate) struct Answer {
    pub(crate) reply: Reply,
    pub(crate) usage: Usage,
    #[serde(skip)]
    pub(crate) rest: Option<Delta>,
}

impl Answer {
    fn said(&self) -> Value {
        let calls = self
            .reply
            .calls
            .iter()
            .map(|call| json!({"name": call.name, "arguments": as_value(&call.arguments)}));
        json!({"text": self.reply.text, "tool_calls": calls.collect::<Value>()})
    }
}

impl StepResult for Answer {
    fn outcome(&self) -> StepOutcome {
        StepOutcome {
            output: Some(shown(&self.said())),
            usage: self.usage,
            ..StepOutcome::default()
        }
    }

    fn delta(&self) -> Option<Delta> {
        self.rest.clone()
    }

    fn digest(&self) -> Digest {
        digest_of(&self.said())
    }
}
