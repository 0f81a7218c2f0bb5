//! What the engine is asked, and what it answers.

use serde::Serialize;

use crate::{Digest, json::Json};

pub struct Call<'a> {
    pub server: &'a str,
    pub tool: &'a str,
    pub arguments: Json<'a>,
}

impl Call<'_> {
    pub(crate) fn hash(&self) -> Digest {
        self.arguments.digest(&["tools/call", self.server, self.tool])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Allow,
    Approve,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Allowed,
    NotAllowed,
    Denied,
    ApprovalRequired,
    Unreadable,
    JournalUnavailable,
}

/// One part of the policy that had something to say about a call.
#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    pub effect: Effect,
    pub source: &'static str,
    pub id: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Decision {
    pub effect: Effect,
    pub reason_code: Reason,
    pub message: String,
    pub matched: Vec<Verdict>,
    pub request_hash: Digest,
    pub policy_hash: Digest,
    pub provenance_id: Digest,
}

impl Decision {
    pub fn new(
        effect: Effect,
        reason: Reason,
        message: String,
        request: Digest,
        policy: Digest,
    ) -> Self {
        let version = env!("CARGO_PKG_VERSION").as_bytes();
        Self {
            effect,
            reason_code: reason,
            message,
            matched: Vec::new(),
            request_hash: request,
            policy_hash: policy,
            provenance_id: Digest::of(&[&request.0, &policy.0, version]),
        }
    }
}

/// Leave to forward one call. Only the engine can make one, and it cannot be copied.
#[derive(Debug)]
pub struct Permit(Decision);

impl Permit {
    pub(crate) fn from_decision(decision: Decision) -> Result<Self, Box<Decision>> {
        if decision.effect == Effect::Allow { Ok(Self(decision)) } else { Err(Box::new(decision)) }
    }

    pub fn decision(&self) -> &Decision {
        &self.0
    }
}
