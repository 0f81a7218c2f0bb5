//! What the gate writes to the journal.

use std::sync::atomic::Ordering;

use ferrule_api::{definitions::MAX_DEFINITION_BYTES, records::CallRecord};
use ferrule_engine::{Call, Decision, Digest, Finding, Permit, Reason, SpanRole, Usage, redact};
use serde::Serialize;
use serde_json::value::RawValue;

use super::{Gate, attest::Attestation, observe};
use crate::{
    authority::{Identity, pins::Pin},
    log::note,
    mcp::{Fault, FaultKind},
};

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
pub(super) struct OutcomeRecord<'a> {
    pub(super) call: u64,
    #[serde(skip_serializing_if = "SpanRole::is_primary")]
    pub(super) span_role: SpanRole,
    pub(super) outcome: Outcome,
    pub(super) duration_us: u64,
    pub(super) result_bytes: usize,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub(super) findings: &'a [Finding],
    #[serde(skip_serializing_if = "Usage::is_nothing")]
    pub(super) charged: Usage,
    #[serde(skip_serializing_if = "Usage::is_nothing")]
    pub(super) refunded: Usage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) attestation: Option<Attestation<'a>>,
}

/// Findings in something that is not a call: a definition, or a task's output.
#[derive(Serialize)]
struct FindingsRecord<'a> {
    #[serde(flatten)]
    identity: &'a Identity,
    tool: &'a str,
    findings: &'a [Finding],
    #[serde(skip_serializing_if = "Usage::is_nothing")]
    charged: Usage,
    #[serde(skip_serializing_if = "Option::is_none")]
    review: Option<Review<'a>>,
}

/// What a person needs to accept a definition in control.
#[derive(Serialize)]
struct Review<'a> {
    digest: Digest,
    pinned: Option<&'a RawValue>,
    listed: &'a RawValue,
}

impl Gate {
    pub(super) fn record_call(
        &self,
        call: &Call<'_>,
        decision: &Decision,
        permit: Option<&Permit>,
    ) -> Option<u64> {
        let identity = &self.identity;
        let record = CallRecord::of(identity.run_id(), &identity.agent, call, decision, permit);
        self.record(self.server(), &CallRecord { span_role: super::current_role(), ..record })
    }

    /// A message that could not be read may have been a call, so its refusal is on record too.
    pub(crate) fn record_unreadable(&self, fault: &Fault) {
        let message = redact::text(&fault.message).into_owned();
        let decision = &Decision::new(
            Reason::Unreadable,
            message,
            Digest::default(),
            self.authority.policy().hash(),
        );
        let identity = &self.identity;
        self.record(
            self.server(),
            &CallRecord {
                run: identity.run_id(),
                agent: &identity.agent,
                server: &identity.server,
                method: "unreadable",
                tool: "".into(),
                arguments: Default::default(),
                framing: Default::default(),
                span_role: Default::default(),
                decision,
                charged: Usage::default(),
                labels: &[],
            },
        );
    }

    pub(super) fn record_task_output(&self, findings: &[Finding], charged: Usage) {
        observe::count_findings(findings);
        if !findings.is_empty() || !charged.is_nothing() {
            self.append(
                "task_output",
                &FindingsRecord {
                    identity: &self.identity,
                    tool: "",
                    findings,
                    charged,
                    review: None,
                },
            );
        }
    }

    pub(super) fn record_definition(&self, tool: &str, pin: Option<&Pin>, findings: &[Finding]) {
        observe::count_findings(findings);
        let fits = |pin: &&Pin| {
            [&pin.pinned, pin.latest()]
                .iter()
                .all(|version| version.definition.get().len() <= MAX_DEFINITION_BYTES)
        };
        let review = pin.filter(fits).map(|pin| Review {
            digest: pin.latest().digest,
            pinned: pin.changed.as_ref().map(|_| &*pin.pinned.definition),
            listed: &pin.latest().definition,
        });
        self.append(
            "definition",
            &FindingsRecord {
                identity: &self.identity,
                tool: &redact::text(tool),
                findings,
                charged: Usage::default(),
                review,
            },
        );
    }

    /// `label` stands for the server in metrics, so it is never a caller's text.
    pub(super) fn record(&self, label: &str, call: &CallRecord<'_>) -> Option<u64> {
        observe::count_decision(label, call.decision);
        let seq = self.append("call", call);
        self.last_call.store(seq.unwrap_or(0), Ordering::Relaxed);
        seq
    }

    pub(crate) fn stream_id(&self) -> &str {
        self.journal.stream_id()
    }

    pub(crate) fn step_id(&self, seq: u64) -> String {
        ferrule_api::id::of_step(self.stream_id(), seq)
    }

    pub(crate) fn take_last_step_id(&self) -> Option<String> {
        Some(self.last_call.swap(0, Ordering::Relaxed))
            .filter(|seq| *seq > 0)
            .map(|seq| self.step_id(seq))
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
