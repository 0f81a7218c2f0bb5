//! Requests for approval. The local inbox stores the same type.

use ferrule_engine::{Call, Decision, Digest, Method, redact};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Raw;

pub const MAX_PENDING: usize = 1000;
const MAX_ARGUMENT_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Pending,
    Approved,
    Rejected,
    Used,
    Expired,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Approved => "approved",
            Self::Rejected => "rejected",
            Self::Used => "used",
            Self::Expired => "expired",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Approval {
    pub id: String,
    pub status: Status,
    pub agent: String,
    pub run_id: String,
    pub server: String,
    pub method: Method,
    pub tool: String,
    pub request_hash: Digest,
    /// Why the policy asks.
    pub reason: String,
    /// All of them, with credentials masked. They are kept only while the request is pending.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arguments: Option<Raw>,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub resolved_by: Option<String>,
    pub resolved_at: Option<Timestamp>,
    pub resolution_note: Option<String>,
}

impl Approval {
    /// The tool's or prompt's name, or the method of a request that has none.
    pub fn subject(&self) -> &str {
        if self.tool.is_empty() { self.method.name() } else { &self.tool }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Verdict {
    pub approved: bool,
    /// Goes on record, and with a rejection to the model.
    #[serde(alias = "reason")]
    pub note: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ApprovalFilter {
    /// `pending`, unless `all` is set. `approved` includes `used`.
    pub status: Option<Status>,
    pub all: Option<bool>,
    /// Leave the arguments out, which can be 4 MiB each.
    pub brief: Option<bool>,
    pub oldest_first: Option<bool>,
    pub run_id: Option<String>,
    /// An id or a name.
    pub agent_id: Option<String>,
}

/// Joins the request for a call, opens one, or uses up its approval.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Claim {
    /// The same in a retry, so that an approval whose answer was lost is not lost with it.
    pub claim_id: String,
    pub server: String,
    pub method: Method,
    pub tool: String,
    pub request_hash: Digest,
    pub reason: String,
    pub arguments: Raw,
    pub expires_in_ms: u32,
}

impl Claim {
    pub fn of(
        claim_id: String,
        call: &Call<'_>,
        decision: &Decision,
        lasts: std::time::Duration,
    ) -> Self {
        Self {
            claim_id,
            server: call.server.into(),
            method: call.method,
            tool: redact::text(call.name).into_owned(),
            request_hash: decision.request_hash,
            reason: decision.reasons_for_approval(&call.framing),
            arguments: redact::for_approval(call.arguments),
            expires_in_ms: lasts.as_millis().try_into().unwrap_or(u32::MAX),
        }
    }
}

/// An error says why nobody can be asked about this call.
pub fn check_size(call: &Call<'_>) -> Result<(), String> {
    match call.arguments.text().len() > MAX_ARGUMENT_BYTES {
        true => Err(format!(
            "a person cannot be asked to read over {} MiB of arguments",
            MAX_ARGUMENT_BYTES >> 20
        )),
        false => Ok(()),
    }
}

/// Says that the call which claimed an approval was never sent.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct GiveBack {
    pub claim_id: String,
}

crate::page::listed!(Approval => "approvals");
