//! A workflow as it is written.

use std::num::{NonZeroU32, NonZeroU64};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::document::{At, List};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) version: Option<At<u32>>,
    #[serde(rename = "name")]
    _name: Option<String>,
    #[serde(rename = "description")]
    _description: Option<String>,
    pub(super) agent: Option<String>,
    pub(super) steps: At<Vec<StepFile>>,
    pub(super) output: Option<At<Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StepFile {
    pub(super) id: At<String>,
    #[serde(rename = "name")]
    _name: Option<String>,
    #[serde(rename = "description")]
    _description: Option<String>,
    #[serde(rename = "type")]
    pub(super) kind: StepKind,
    #[serde(default)]
    pub(super) depends_on: List<At<String>>,
    #[serde(default)]
    pub(super) join: Join,
    #[serde(default)]
    pub(super) config: Config,
    #[serde(default)]
    pub(super) retry: Retry,
    pub(super) timeout_ms: Option<NonZeroU64>,
    #[serde(default)]
    pub(super) on_error: OnError,
    pub(super) for_each: Option<Value>,
    pub(super) max_items: Option<Value>,
    pub(super) max_parallel: Option<NonZeroU32>,
    pub(super) steps: Option<Vec<StepFile>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StepKind {
    Llm,
    Tool,
    Retrieval,
    Loop,
    Approval,
    Condition,
    Repeat,
}

/// How many of the steps that it depends on must have run for a step to run.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Join {
    #[default]
    All,
    Any,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum OnError {
    #[default]
    Fail,
    Continue,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retry {
    pub max_attempts: NonZeroU32,
    /// Before the second attempt. It doubles for each further one.
    pub delay_ms: u32,
}

impl Default for Retry {
    fn default() -> Self {
        Self { max_attempts: NonZeroU32::MIN, delay_ms: 1000 }
    }
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Config {
    pub(super) system_prompt: Option<String>,
    #[serde(alias = "user_prompt")]
    pub(super) prompt: Option<String>,
    pub(super) model: Option<String>,
    pub(super) max_iterations: Option<NonZeroU32>,
    pub(super) agent: Option<String>,
    pub(super) capabilities: Option<List<String>>,
    pub(super) prefer: Option<List<String>>,
    #[serde(skip_serializing)]
    pub(super) until: Option<At<String>>,
    pub(super) max_rounds: Option<NonZeroU32>,
    pub(super) tool_name: Option<String>,
    #[serde(alias = "tool_input")]
    pub(super) arguments: Option<Map<String, Value>>,
    pub(super) uri: Option<String>,
    pub(super) server: Option<String>,
    pub(super) message: Option<String>,
    pub(super) requires_approval: Option<bool>,
    #[serde(alias = "condition", skip_serializing)]
    pub(super) expression: Option<At<String>>,
    #[serde(rename = "else")]
    pub(super) otherwise: Option<List<String>>,
}
