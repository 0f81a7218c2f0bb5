//! What is asked and answered about actions.

use std::time::Duration;

use ferrule_engine::{
    Call, Decision, Digest, Effect, Finding, Framing, Level, Method, Reason,
    json::{Json, Kind, Strictness},
    redact, text,
};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Action, ActionStatus};
use crate::Raw;

const MAX_NAME_BYTES: usize = 1024;
/// Small enough for an approver to be shown all of it.
const MAX_CONTEXT_BYTES: usize = 2048;
const LONGEST_WAIT_SECONDS: u64 = 20;

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// The agent's id or name. A proxy and a sidecar's key have only one, and need none.
    pub agent_id: Option<String>,
    /// The agent's standing run, if left out.
    pub run_id: Option<String>,
    /// What `server/tool` and `server` in a policy see.
    #[serde(default)]
    pub server: String,
    pub tool: String,
    #[serde(default)]
    pub operation: String,
    /// The tool's arguments.
    #[serde(alias = "arguments")]
    #[schemars(with = "Option<serde_json::Map<String, Value>>")]
    pub params: Option<Raw>,
    /// For rules and approvers, on the agent's own word: up to 2 KiB.
    #[schemars(with = "Option<serde_json::Map<String, Value>>")]
    pub context: Option<Raw>,
    /// One of the policy's `profiles`.
    pub profile: Option<String>,
}

impl Request {
    pub fn call(&self) -> Result<Call<'_>, String> {
        let is_plain = |name: &str| {
            name.len() <= MAX_NAME_BYTES && name.trim() == name && !name.contains(char::is_control)
        };
        if self.tool.is_empty() || !is_plain(&self.tool) {
            return Err(format!(
                "`tool` must be a name of up to {MAX_NAME_BYTES} bytes, with no control characters or outer spaces"
            ));
        }
        let given = |name| Some(name).filter(|name: &&String| !name.is_empty());
        for (key, name) in [("server", given(&self.server)), ("profile", self.profile.as_ref())] {
            if name.is_some_and(|name| {
                !text::is_name(name) || !is_plain(name) || redact::text(name) != *name
            }) {
                return Err(format!("`{key}` is not usable: {}", text::NAME_RULE));
            }
        }
        if !is_plain(&self.operation) {
            return Err(format!(
                "`operation` is up to {MAX_NAME_BYTES} bytes, with no control characters or outer spaces"
            ));
        }
        let context = object("context", self.context.as_ref())?;
        if context.text().len() > MAX_CONTEXT_BYTES {
            return Err(format!(
                "`context` is over the limit of {MAX_CONTEXT_BYTES} bytes; move data to `params`"
            ));
        }
        Ok(Call {
            method: Method::CallTool,
            server: &self.server,
            name: &self.tool,
            arguments: object("params", self.params.as_ref())?,
            resumes: None,
            framing: Framing {
                operation: &self.operation,
                context,
                profile: self.profile.as_deref(),
            },
        })
    }
}

pub(super) fn object<'a>(key: &str, raw: Option<&'a Raw>) -> Result<Json<'a>, String> {
    let read = raw.map_or(Ok(Json::EMPTY_OBJECT), |raw| {
        Json::parse(raw.get().as_bytes(), Strictness::STRICT)
    });
    read.ok()
        .filter(|json| json.kind() == Kind::Object)
        .ok_or_else(|| format!("`{key}` must be an object"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Outcome {
    Execute,
    /// A person must approve it first.
    Abstain,
    Halt,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Ruling {
    pub outcome: Outcome,
    /// `allow`, `require_approval` or `deny`.
    pub decision: String,
    #[schemars(with = "String")]
    pub reason_code: Reason,
    pub reason: String,
    pub risk_level: Option<Level>,
    /// These two are as in any decision.
    pub matched: Value,
    pub findings: Value,
    pub request_hash: Digest,
    pub policy_hash: Digest,
    /// Without a profile, that of an empty one.
    pub profile_hash: Digest,
    pub runtime_version: String,
    pub provenance_id: Digest,
}

impl From<&Decision> for Ruling {
    fn from(decision: &Decision) -> Self {
        let (outcome, word) = match decision.effect {
            Effect::Allow => (Outcome::Execute, "allow"),
            Effect::Approve => (Outcome::Abstain, "require_approval"),
            Effect::Deny => (Outcome::Halt, "deny"),
        };
        Self {
            outcome,
            decision: word.into(),
            reason_code: decision.reason_code,
            reason: decision.message.clone(),
            risk_level: decision.risk_level,
            matched: json!(decision.matched),
            findings: json!(decision.findings),
            request_hash: decision.request_hash,
            policy_hash: decision.policy_hash,
            profile_hash: decision
                .profile_hash
                .unwrap_or_else(|| Json::EMPTY_OBJECT.digest(&["profile"])),
            runtime_version: env!("CARGO_PKG_VERSION").into(),
            provenance_id: decision.provenance_id,
        }
    }
}

/// Whatever is given must be as the gate has it, or the answer is 409.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Start {
    #[schemars(with = "Option<serde_json::Map<String, Value>>")]
    pub params: Option<Raw>,
    pub request_hash: Option<Digest>,
    #[serde(alias = "expected_version")]
    pub version: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Report {
    pub success: bool,
    /// It is inspected and charged as a tool's result is, and is not kept.
    pub result: Option<Raw>,
    pub error: Option<String>,
    #[serde(alias = "expected_version")]
    pub version: Option<u64>,
}

impl Report {
    /// What the agent is about to read, as JSON.
    pub fn output(&self) -> String {
        self.result
            .as_ref()
            .map_or_else(|| json!(self.error).to_string(), |result| result.get().into())
    }
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Finished {
    #[serde(flatten)]
    pub action: Action,
    /// If credentials were masked: what to give the agent instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<Raw>,
    /// Whether the agent must not be given the result. `reason` says why.
    pub withheld: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ActionVerdict {
    #[serde(alias = "approved")]
    pub approve: bool,
    #[serde(alias = "note")]
    pub reason: Option<String>,
    /// The action's `approval_token`, to be sure of the request that is answered.
    pub token: Option<String>,
    #[serde(alias = "expected_version")]
    pub version: Option<u64>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    /// How long to wait for a verdict on a pending action: at most 20.
    pub wait_seconds: Option<u64>,
}

impl Wait {
    pub fn duration(&self) -> Duration {
        Duration::from_secs(self.wait_seconds.unwrap_or(0).min(LONGEST_WAIT_SECONDS))
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ActionFilter {
    /// An id or a name.
    pub agent_id: Option<String>,
    pub run_id: Option<String>,
    pub tool: Option<String>,
    pub status: Option<ActionStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ActionEvent {
    /// Its number in the audit.
    pub id: String,
    pub action_id: String,
    /// `created`, `decision_made`, `approved`, `denied`, `started`, `succeeded` or `failed`.
    pub event_type: String,
    pub meta: Value,
    pub created_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ToolCheck {
    #[serde(alias = "tool")]
    pub tool_name: String,
    #[serde(alias = "arguments")]
    #[schemars(with = "Option<serde_json::Map<String, Value>>")]
    pub tool_input: Option<Raw>,
    #[serde(default)]
    pub server: String,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Checked {
    /// If so, the call has been charged, and any approval for it used.
    pub allowed: bool,
    pub requires_approval: bool,
    pub approval_id: Option<String>,
    /// Its step.
    pub decision_id: String,
    /// `R1`, `R2` or `R3`, with a reversibility ladder.
    pub response_level: Value,
    pub blocked_by_airlock: bool,
    /// These two are of the gravest finding.
    pub risk_score: u8,
    pub violation_type: Option<String>,
    #[serde(flatten)]
    pub ruling: Ruling,
}

impl Checked {
    pub fn of(decision: &Decision, step_id: String) -> Self {
        let gravest: Option<&Finding> =
            decision.findings.iter().max_by_key(|found| found.risk_score);
        Self {
            allowed: decision.effect == Effect::Allow,
            requires_approval: decision.effect == Effect::Approve,
            approval_id: decision.approval_id.clone(),
            decision_id: step_id,
            response_level: json!(decision.response_level),
            blocked_by_airlock: decision.reason_code == Reason::Airlock,
            risk_score: gravest.map_or(0, |found| found.risk_score),
            violation_type: gravest.map(|found| found.kind.name().into()),
            ruling: decision.into(),
        }
    }
}
