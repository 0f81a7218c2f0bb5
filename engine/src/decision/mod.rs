//! What the engine answers.

mod finding;

use std::sync::Arc;

pub use finding::Finding;
pub(crate) use finding::{Action, BLOCKS_FROM, FindingType};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Allow,
    #[serde(alias = "require_approval")]
    Approve,
    Deny,
}

/// In order of precedence: of the verdicts on a call, the one with the first reason decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Unreadable,
    JournalUnavailable,
    StateUnavailable,
    PolicyUnavailable,
    AgentPaused,
    ApprovalRejected,
    ApprovalExpired,

    Denied,
    RuleDenied,
    RuleError,
    NotAllowed,
    /// A budget applies, and what the call would cost cannot be known.
    Unmeterable,
    OwnFiles,
    RunEnded,
    Airlock,

    ApprovalRequired,

    BudgetExceeded,
    RateLimited,
    CircuitOpen,

    Approved,
    Allowed,
}

impl Reason {
    pub fn effect(self) -> Effect {
        match self {
            Self::Allowed | Self::Approved => Effect::Allow,
            Self::ApprovalRequired => Effect::Approve,
            _ => Effect::Deny,
        }
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Low,
    Medium,
    High,
    Critical,
}

/// A rung of the reversibility ladder: allow and log, allow under budget, ask a person.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Rung {
    R1,
    R2,
    R3,
}

/// One part of the policy that had something to say about a call.
#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    pub effect: Effect,
    pub source: &'static str,
    pub id: Arc<str>,
    #[serde(skip)]
    pub(crate) reason: Reason,
    /// For the model, if this verdict decides.
    #[serde(skip)]
    pub(crate) message: String,
}

impl Verdict {
    pub(crate) fn new(
        reason: Reason,
        source: &'static str,
        id: impl Into<Arc<str>>,
        message: impl Into<String>,
    ) -> Self {
        Self { effect: reason.effect(), source, id: id.into(), reason, message: message.into() }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Decision {
    pub effect: Effect,
    pub reason_code: Reason,
    pub message: String,
    /// Strongest first.
    pub matched: Vec<Verdict>,
    pub findings: Vec<Finding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk_level: Option<Level>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_level: Option<Rung>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_id: Option<String>,
    pub request_hash: Digest,
    pub policy_hash: Digest,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile_hash: Option<Digest>,
    pub provenance_id: Digest,
    /// In a replay: the verdicts that hang on what the record hides.
    #[serde(skip)]
    pub unsure: Vec<Verdict>,
    /// The risk rules that matched.
    #[serde(skip)]
    pub rated_by: Vec<Arc<str>>,
}

impl Decision {
    pub fn new(reason: Reason, message: String, request: Digest, policy: Digest) -> Self {
        let version = env!("CARGO_PKG_VERSION").as_bytes();
        Self {
            effect: reason.effect(),
            reason_code: reason,
            message,
            matched: Vec::new(),
            findings: Vec::new(),
            risk_level: None,
            response_level: None,
            approval_id: None,
            unsure: Vec::new(),
            rated_by: Vec::new(),
            request_hash: request,
            policy_hash: policy,
            profile_hash: None,
            provenance_id: Digest::of(&[&request.0, &policy.0, version]),
        }
    }

    /// For a call that may not run whatever the policy says of it.
    pub fn halted(reason: Reason, why: &str, request: Digest, policy: Digest) -> Box<Self> {
        let message = format!("The call was not run, because {why}. Stop and tell the user.");
        Box::new(Self::new(reason, message, request, policy))
    }

    /// For a question that a workflow puts to a person, which no rule is about.
    pub fn asking(question: &str, request: Digest, policy: Digest) -> Self {
        let matched =
            vec![Verdict::new(Reason::ApprovalRequired, "workflow", "approval", question)];
        Self { matched, ..Self::new(Reason::ApprovalRequired, question.into(), request, policy) }
    }

    /// The ids of the rules and risk rules whose conditions held.
    pub fn rules_reached(&self) -> impl Iterator<Item = &str> {
        let rules = self.matched.iter().filter(|verdict| {
            verdict.source == "rules"
                && ![Reason::RuleError, Reason::RunEnded].contains(&verdict.reason)
        });
        rules.map(|verdict| &*verdict.id).chain(self.rated_by.iter().map(|id| &**id))
    }

    /// Whether the budget may yet have room, which control has not handed out.
    pub fn lacks_only_a_slice(&self) -> bool {
        self.matched.first().is_some_and(|verdict| *verdict.id == *crate::Lease::SHORTAGE)
    }

    /// Every reason that the policy gave for asking, for the person who is asked.
    pub fn reasons_for_approval(&self, framing: &crate::Framing<'_>) -> String {
        let operation = Some(framing.operation)
            .filter(|operation| !operation.is_empty())
            .map(|operation| format!("Its operation is `{}`.", crate::redact::text(operation)));
        let context = framing.has_context().then(|| {
            format!(
                "The agent gives its context as `{}`.",
                crate::redact::for_approval(framing.context)
            )
        });
        let asking = self.matched.iter().filter(|verdict| verdict.effect == Effect::Approve);
        let flagged = self.findings.iter().filter(|finding| finding.is_only_logged());
        let reasons = asking.map(|verdict| verdict.message.clone());
        operation
            .into_iter()
            .chain(reasons)
            .chain(flagged.map(|finding| format!("The inspection also found {}.", finding.detail)))
            .chain(context)
            .collect::<Vec<_>>()
            .join(" ")
    }

    pub fn rejected(&self, note: Option<&str>) -> Box<Self> {
        let note = note.map(|note| format!(": {}", note.trim_end_matches('.'))).unwrap_or_default();
        self.overruled(
            Reason::ApprovalRejected,
            format!("A person rejected this call{note}. Do not repeat it."),
        )
    }

    pub fn expired(&self) -> Box<Self> {
        let message = "Nobody approved this call in time, so it has not run. Ask the user before you repeat it.";
        self.overruled(Reason::ApprovalExpired, message)
    }

    /// The same call, refused for something that happened after the policy had spoken.
    pub fn overruled(&self, reason: Reason, message: impl Into<String>) -> Box<Self> {
        Box::new(Self {
            effect: Effect::Deny,
            reason_code: reason,
            message: message.into(),
            ..self.clone()
        })
    }
}
