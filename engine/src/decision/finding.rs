//! One thing that the Airlock noticed.

use std::cmp::Reverse;

use serde::{Serialize, Serializer};

use crate::{
    Reason,
    decision::{Level, Verdict},
    redact, text,
};

pub(crate) const BLOCKS_FROM: u8 = 60;
const MAX_TEXT_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FindingType {
    RcePattern,
    VelocityBreach,
    LoopDetection,
    ExfiltrationAttempt,
    IpAddressUsed,
    CredentialLeak,
    DataBudget,
    SchemaDrift,
    BehavioralDrift,
    PromptInjection,
    ToolChanged,
    TaintedFlow,
    CoherenceDivergence,
}

/// Strongest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Blocked,
    /// For a person's approval.
    Held,
    Redacted,
    Logged,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    #[serde(rename = "type")]
    pub kind: FindingType,
    pub risk_score: u8,
    pub risk_level: Level,
    pub action: Action,
    /// A JSON Pointer into the arguments, the result or the definition.
    pub at: String,
    pub pattern: &'static str,
    pub detail: String,
}

impl FindingType {
    pub fn name(self) -> &'static str {
        self.name_and_advice().0
    }

    fn name_and_advice(self) -> (&'static str, &'static str) {
        match self {
            Self::RcePattern => ("rce_pattern", "Do it in a safer way, or ask the user."),
            Self::VelocityBreach => ("velocity_breach", "Wait a little before the next paid call."),
            Self::LoopDetection => {
                ("loop_detection", "Try something else, or tell the user that you are stuck.")
            }
            Self::ExfiltrationAttempt => {
                ("exfiltration_attempt", "Use an allowed destination, or ask the user.")
            }
            Self::IpAddressUsed => {
                ("ip_address_used", "Use an allowed domain name, or ask the user.")
            }
            Self::CredentialLeak => {
                ("credential_leak", "Leave it out, or refer to it by a variable's name.")
            }
            Self::DataBudget => ("data_budget", "Send nothing more there, and tell the user."),
            Self::SchemaDrift => ("schema_drift", "Mend the arguments to fit the tool's schema."),
            Self::BehavioralDrift => ("behavioral_drift", "Tell the user."),
            Self::PromptInjection => ("prompt_injection", "Tell the user."),
            Self::ToolChanged => {
                ("tool_changed", "The user has to review the change first; tell them.")
            }
            Self::TaintedFlow => ("tainted_flow", "It needs a person's approval."),
            Self::CoherenceDivergence => ("coherence_divergence", "It needs a person's approval."),
        }
    }
}

impl Serialize for FindingType {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl Finding {
    pub(crate) fn new(
        kind: FindingType,
        pattern: &'static str,
        risk_score: u8,
        action: Action,
        at: &str,
        detail: &str,
    ) -> Self {
        let risk_level = match risk_score {
            ..40 => Level::Low,
            40..BLOCKS_FROM => Level::Medium,
            BLOCKS_FROM..80 => Level::High,
            80.. => Level::Critical,
        };
        // Keys and host names are the agent's text, and can hold a secret.
        let clean = |text: &str| text::prefix(&redact::text(text), MAX_TEXT_BYTES).to_owned();
        Self { kind, risk_score, risk_level, action, at: clean(at), pattern, detail: clean(detail) }
    }

    pub fn blocks(&self) -> bool {
        self.action == Action::Blocked
    }

    pub(crate) fn is_only_logged(&self) -> bool {
        self.action == Action::Logged
    }

    /// The worst sorts first.
    pub(crate) fn rank(&self) -> (Action, Reverse<u8>) {
        Self::rank_of(self.action, self.risk_score)
    }

    pub(crate) fn rank_of(action: Action, score: u8) -> (Action, Reverse<u8>) {
        (action, Reverse(score))
    }

    pub(crate) fn verdict(&self) -> Option<Verdict> {
        let reason = match self.action {
            Action::Blocked => Reason::Airlock,
            Action::Held => Reason::ApprovalRequired,
            Action::Redacted | Action::Logged => return None,
        };
        let (name, advice) = self.kind.name_and_advice();
        let place = if self.at.is_empty() { String::new() } else { format!(" at {}", self.at) };
        Some(Verdict::new(
            reason,
            "airlock",
            name,
            format!("Ferrule's inspection found {}{place}. {advice}", self.detail),
        ))
    }
}
