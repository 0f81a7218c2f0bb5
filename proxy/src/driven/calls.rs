//! A run's call to a server, in two halves, so that the worker can note between them that it is
//! about to be sent.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use ferrule_engine::{Lease, Reason};
use serde_json::Value;

use crate::{
    gate::{Admission, Arrival, Cleared, Gate, Inbound, Outcome, Peers, Session},
    mcp::{Fault, FaultKind, Id, write},
    transport::line::Line,
};

/// One run's way to one server. The tools that the worker provides itself have no line.
pub(super) struct Door {
    pub(super) name: String,
    pub(super) session: Arc<Session>,
    pub(super) line: Option<Arc<Line>>,
    requests: AtomicU64,
    changes_seen: AtomicU64,
}

pub enum Admitted<'a> {
    Cleared(ClearedCall<'a>),
    Pending { approval_id: String },
    Refused(Refused),
}

#[derive(Debug)]
pub struct Refused {
    /// `None` if the gate put nothing on record.
    pub step_id: Option<String>,
    pub reason: Reason,
    /// The budget may have room, which control has not handed out in time.
    pub lacks_only_a_slice: bool,
    pub message: String,
}

/// Decided and on record. Dropped, it is recorded as not sent or as cancelled.
pub struct ClearedCall<'a> {
    pub step_id: String,
    door: &'a Door,
    cleared: Cleared,
    if_dropped: Outcome,
}

#[derive(Debug)]
pub enum CallFailure {
    NotSent(String),
    /// It may have run.
    Unknown(String),
    /// The server answered with an error, or with more than can be passed on.
    Failed(String),
}

impl Door {
    pub(super) fn new(name: &str, gate: Arc<Gate>, line: Option<Arc<Line>>) -> Self {
        Self {
            name: name.into(),
            session: Session::new(gate),
            line,
            requests: AtomicU64::new(0),
            changes_seen: AtomicU64::new(0),
        }
    }

    /// `members` are those of the params, without the braces.
    pub(super) async fn admit(
        &self,
        method: &str,
        members: &str,
    ) -> Result<Admitted<'_>, CallFailure> {
        let params = match &self.line {
            Some(line) => line.params(members).await?,
            None => format!("{{{members}}}"),
        };
        let (gate, changes) =
            (&self.session.gate, self.line.as_ref().map_or(0, |line| line.changes()));
        if self.changes_seen.swap(changes, Relaxed) != changes {
            gate.forget_definitions();
        }
        let id = Id::Integer(self.requests.fetch_add(1, Relaxed).cast_signed());
        let admission =
            self.session.admit(write::request(&id, method, &params), Arrival::Stdio, self).await;
        // One task drives a run, and it has not waited since the gate wrote this call's record.
        let step_id = gate.take_last_step_id();
        match admission {
            Admission::Forward(cleared) => {
                let step_id = step_id.map_or_else(
                    || {
                        ferrule_api::id::new("stp")
                            .map_err(|why| CallFailure::NotSent(why.to_string()))
                    },
                    Ok,
                )?;
                Ok(Admitted::Cleared(ClearedCall {
                    step_id,
                    door: self,
                    cleared,
                    if_dropped: Outcome::NotSent,
                }))
            }
            Admission::Answer(answer, _) => refusal(&answer, step_id),
            Admission::Nothing => Err(CallFailure::NotSent("The call was withdrawn.".into())),
        }
    }

    /// Returns what the gate lets through of the answer.
    async fn exchange(&self, cleared: &Cleared) -> Result<Option<Bytes>, Fault> {
        let answer = match (&self.line, cleared.requests.first()) {
            (Some(line), _) => line.forward(cleared).await,
            (None, request) => {
                Ok(write::tool_list(request.map_or(&Id::Null, |request| &request.id), b"[]"))
            }
        };
        let answer =
            answer.inspect_err(|fault| drop(self.session.fail(&cleared.requests, fault)))?;
        Ok(if let Inbound::Deliver(delivery) = self.session.deliver(answer) {
            Some(delivery.frame)
        } else {
            None
        })
    }
}

impl Peers for Door {
    async fn to_server(&self, request: Cleared) {
        // The gate's own request hears of its end through the session.
        let _ = self.exchange(&request).await;
    }

    /// Under control, nobody is asked through the client.
    fn to_client(&self, _: Bytes) {}
}

fn refusal<'a>(answer: &[u8], step_id: Option<String>) -> Result<Admitted<'a>, CallFailure> {
    let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
    let decision = ["/result/_meta", "/error/data"]
        .iter()
        .find_map(|at| answer.pointer(at)?.get("dev.ferrule/decision"));
    let text =
        |at: &str| decision.and_then(|decision| decision.pointer(at)?.as_str()).unwrap_or_default();
    let Some(reason) = decision
        .and_then(|decision| serde_json::from_value(decision.get("reason_code")?.clone()).ok())
    else {
        return Err(CallFailure::Failed(error_text(&answer)));
    };
    Ok(match reason {
        Reason::ApprovalRequired => Admitted::Pending { approval_id: text("/approval_id").into() },
        reason => Admitted::Refused(Refused {
            step_id,
            reason,
            lacks_only_a_slice: text("/matched/0/id") == Lease::SHORTAGE,
            message: text("/message").into(),
        }),
    })
}

fn error_text(answer: &Value) -> String {
    answer
        .pointer("/error/message")
        .and_then(Value::as_str)
        .unwrap_or("The server's answer cannot be read.")
        .into()
}

impl ClearedCall<'_> {
    pub async fn send(mut self) -> Result<Value, CallFailure> {
        self.if_dropped = Outcome::Cancelled;
        let answer = self.door.exchange(&self.cleared).await?.unwrap_or_default();
        let mut answer: Value = serde_json::from_slice(&answer).unwrap_or_default();
        let result = answer
            .get_mut("result")
            .map(Value::take)
            .ok_or_else(|| CallFailure::Failed(error_text(&answer)))?;
        match result.get("resultType").and_then(Value::as_str) {
            None | Some("complete") => Ok(result),
            Some(_) => Err(CallFailure::Failed(
                "The server wants more input, or runs this as a task; a worker supports neither."
                    .into(),
            )),
        }
    }

    /// For a tool that the worker provides itself: the call is done.
    pub fn conclude(self) {
        for request in &self.cleared.requests {
            self.door
                .session
                .deliver(write::result(&request.id, &serde_json::json!({"content": []})));
        }
    }
}

impl Drop for ClearedCall<'_> {
    fn drop(&mut self) {
        self.door.session.abandon(&self.cleared.requests, self.if_dropped);
    }
}

impl From<Fault> for CallFailure {
    fn from(fault: Fault) -> Self {
        match fault.kind {
            FaultKind::Unreachable | FaultKind::Busy => Self::NotSent(fault.message),
            FaultKind::Lost | FaultKind::Timeout => Self::Unknown(fault.message),
            _ => Self::Failed(fault.message),
        }
    }
}
