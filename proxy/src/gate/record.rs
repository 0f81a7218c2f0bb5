//! What the gate writes to the journal.

use std::sync::atomic::Ordering;

use ferrule_engine::{Call, Decision, Digest, Finding, Reason, redact};
use serde::Serialize;
use serde_json::value::RawValue;

use super::Gate;
use crate::{
    log::note,
    mcp::{Fault, FaultKind},
};

const MAX_RECORDED_ARGUMENT_BYTES: usize = 4096;

#[derive(Serialize)]
pub(crate) struct Identity {
    pub(crate) run: String,
    pub(crate) agent: String,
    pub(crate) server: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Ok,
    ToolError,
    InputRequired,
    Error,
    /// It ran, and the policy kept its result from the client.
    Withheld,
    /// A server's request, handed to the client.
    Passed,
    Cancelled,
    Timeout,
    NotSent,
    /// It was sent, and whether it ran is not known.
    Unknown,
}

impl From<&Fault> for Outcome {
    fn from(fault: &Fault) -> Self {
        match fault.kind {
            FaultKind::Unreachable | FaultKind::Busy => Self::NotSent,
            FaultKind::Timeout => Self::Timeout,
            _ => Self::Unknown,
        }
    }
}

#[derive(Serialize)]
struct CallRecord<'a> {
    #[serde(flatten)]
    identity: &'a Identity,
    method: &'a str,
    tool: &'a str,
    arguments: &'a RawValue,
    decision: &'a Decision,
}

#[derive(Serialize)]
pub(super) struct OutcomeRecord<'a> {
    pub(super) call: u64,
    pub(super) outcome: Outcome,
    pub(super) duration_us: u64,
    pub(super) result_bytes: usize,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub(super) findings: &'a [Finding],
}

/// Findings in something that is not a call: a definition, or a task's output.
#[derive(Serialize)]
struct FindingsRecord<'a> {
    #[serde(flatten)]
    identity: &'a Identity,
    tool: &'a str,
    findings: &'a [Finding],
}

impl Gate {
    pub(super) fn record_call(&self, call: &Call<'_>, decision: &Decision) -> Option<u64> {
        let arguments = &redact::arguments(call.arguments, MAX_RECORDED_ARGUMENT_BYTES);
        let (method, tool) = (call.method.name(), &redact::text(call.name));
        self.append(
            "call",
            &CallRecord { identity: &self.identity, method, tool, arguments, decision },
        )
    }

    /// A message that could not be read may have been a call, so its refusal is on record too.
    pub(super) fn record_unreadable(&self, fault: &Fault) {
        let message = redact::text(&fault.message).into_owned();
        let decision = &Decision::new(
            Reason::Unreadable,
            message,
            Digest::default(),
            self.authority.policy().hash(),
        );
        let identity = &self.identity;
        self.append(
            "call",
            &CallRecord {
                identity,
                method: "unreadable",
                tool: "",
                arguments: RawValue::NULL,
                decision,
            },
        );
    }

    pub(super) fn record_findings(&self, kind: &'static str, tool: &str, findings: &[Finding]) {
        if !findings.is_empty() {
            self.append(
                kind,
                &FindingsRecord { identity: &self.identity, tool: &redact::text(tool), findings },
            );
        }
    }

    pub(super) fn append(&self, kind: &'static str, record: &impl Serialize) -> Option<u64> {
        let appended = self.journal.append(kind, record);
        let was_failing = self.journal_failing.swap(appended.is_err(), Ordering::Relaxed);
        if let Err(error) = &appended
            && !was_failing
        {
            note!("calls are refused: {error}");
        }
        appended.ok()
    }
}
