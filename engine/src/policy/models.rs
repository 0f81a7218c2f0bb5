//! The models that a policy allows, and the part of an agent file that only a worker reads.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use wildmatch::WildMatch;

use super::{Policy, file::File};

/// The server of the tools that a worker provides itself.
pub const OWN_SERVER: &str = "ferrule";
pub const DELEGATE: &str = "delegate";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Provider {
    Anthropic,
    /// Also whatever else speaks its Chat Completions API.
    Openai,
}

/// How an agent is run. The keys are those of [`File`], which checks them.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct AgentSettings {
    pub system_prompt: Option<String>,
    pub default_model: Option<String>,
    pub fallback_model: Option<String>,
    pub provider: Option<Provider>,
    pub model_params: Map<String, Value>,
    pub max_iterations: Option<u32>,
    pub delegates: Vec<String>,
    pub service_accounts: Vec<String>,
    pub promotion: Option<super::PromotionGate>,
    pub signals: super::Thresholds,
    pub span_role: super::SpanRole,
    pub capabilities: Vec<String>,
    pub circuit_breaker: Option<super::BreakerSettings>,
}

impl AgentSettings {
    pub fn admits(&self, namespace: &str, service_account: &str) -> bool {
        let fits = |(its_namespace, its_name)| {
            WildMatch::new(its_namespace).matches(namespace)
                && WildMatch::new(its_name).matches(service_account)
        };
        self.service_accounts.iter().any(|listed| listed.split_once('/').is_some_and(fits))
    }
}

pub(crate) struct Models {
    allowed: Vec<String>,
    are_listed: bool,
    hosted: Vec<String>,
}

impl Models {
    pub(super) fn of(file: &File) -> Self {
        let own = || {
            file.default_model
                .iter()
                .chain(&file.fallback_model)
                .map(|model| model.value.clone())
                .collect()
        };
        Self {
            allowed: file.models.as_deref().cloned().unwrap_or_else(own),
            are_listed: file.models.is_some(),
            hosted: file.hosted_tools.to_vec(),
        }
    }

    pub(super) fn are_none(&self) -> bool {
        self.allowed.is_empty()
    }
}

fn has(globs: &[String], name: &str) -> bool {
    globs.iter().any(|glob| WildMatch::new(glob).matches(name))
}

impl Policy {
    pub fn allows_model(&self, model: &str) -> bool {
        self.with_outer().all(|policy| has(&policy.models.allowed, model))
    }

    pub fn allows_hosted_tool(&self, tool: &str) -> bool {
        self.with_outer().all(|policy| has(&policy.models.hosted, tool))
    }

    /// Those that are allowed by name, and not by a glob.
    pub fn named_models(&self) -> impl Iterator<Item = &str> {
        self.models
            .allowed
            .iter()
            .map(String::as_str)
            .filter(|model| !model.contains(['*', '?']) && self.allows_model(model))
    }

    /// Whether it has the key `models`.
    pub fn lists_models(&self) -> bool {
        self.models.are_listed
    }

    pub fn calls_idempotent(&self, server: &str, tool: &str) -> bool {
        self.idempotent.has(server, tool)
    }
}
