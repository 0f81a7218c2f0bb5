//! Deciding a call and putting it, and later its outcome, on record.

use std::{sync::atomic::Ordering, time::Instant};

use ferrule_engine::{Call, Decision, Digest, Effect, Permit, Reason, json::Json, redact};
use serde::Serialize;
use serde_json::value::RawValue;

use super::Gate;
use crate::{
    log::note,
    mcp::{Fault, FaultKind, method},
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

/// A permitted call that is on record and may now be forwarded.
pub(super) struct Ticket {
    _permit: Permit,
    seq: u64,
    started: Instant,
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
struct OutcomeRecord {
    call: u64,
    outcome: Outcome,
    duration_us: u64,
    result_bytes: usize,
}

impl Gate {
    pub(super) fn decide(&self, tool: &str, arguments: Json<'_>) -> Result<Ticket, Box<Decision>> {
        let ruling = self.policy.decide(&Call { server: &self.identity.server, tool, arguments });
        let decision = ruling.as_ref().map_or_else(|refusal| &**refusal, Permit::decision);
        let seq = self.record(method::CALL_TOOL, tool, arguments, decision);
        let permit = ruling?;
        match seq {
            Some(seq) => Ok(Ticket { _permit: permit, seq, started: Instant::now() }),
            None => Err(Box::new(Decision {
                effect: Effect::Deny,
                reason_code: Reason::JournalUnavailable,
                message:
                    "The call was not run, because Ferrule cannot write its journal. Tell the user."
                        .into(),
                ..permit.decision().clone()
            })),
        }
    }

    /// A message that could not be read may have been a call, so its refusal is on record too.
    pub(super) fn record_unreadable(&self, fault: &Fault) {
        let message = redact::text(&fault.message).into_owned();
        let decision = Decision::new(
            Effect::Deny,
            Reason::Unreadable,
            message,
            Digest::default(),
            self.policy.hash(),
        );
        self.record("unreadable", "", Json::NULL, &decision);
    }

    pub(super) fn settle(&self, ticket: Ticket, outcome: Outcome, result_bytes: usize) {
        let duration_us = ticket.started.elapsed().as_micros() as u64;
        self.append(
            "outcome",
            &OutcomeRecord { call: ticket.seq, outcome, duration_us, result_bytes },
        );
    }

    fn record(
        &self,
        method: &str,
        tool: &str,
        arguments: Json<'_>,
        decision: &Decision,
    ) -> Option<u64> {
        let arguments = &redact::arguments(arguments, MAX_RECORDED_ARGUMENT_BYTES);
        let tool = &redact::text(tool);
        self.append(
            "call",
            &CallRecord { identity: &self.identity, method, tool, arguments, decision },
        )
    }

    pub(super) fn append(&self, kind: &'static str, record: &impl Serialize) -> Option<u64> {
        let appended = self.journal.append(kind, record);
        let was_failing = self.journal_failing.swap(appended.is_err(), Ordering::Relaxed);
        appended
            .inspect_err(|error| {
                if !was_failing {
                    note!("calls are refused: {error}")
                }
            })
            .ok()
    }
}
