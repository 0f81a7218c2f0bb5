//! The way in: what becomes of a frame from the client.

use std::sync::Arc;

use bytes::Bytes;
use ferrule_engine::json::{Json, Kind};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

use super::{Cleared, Outcome, Request, Session, session::Purpose};
use crate::{
    limits::MAX_NAME_BYTES,
    mcp::{Fault, FaultKind, Field, Frame, Id, Message, Sender, Skim, method, mirror, write},
};

/// How the gate reaches the server while it decides.
pub(crate) trait Peers: Sync {
    /// Sends a request of the proxy's own. Its answer comes back through [`Session::deliver`].
    fn to_server(&self, request: Cleared) -> impl Future<Output = ()> + Send;
}

#[derive(Clone, Copy)]
pub(crate) enum Arrival<'a> {
    Stdio,
    /// `last_hop` says that no HTTP server follows to insist on the mirrored headers.
    Http {
        headers: &'a HeaderMap,
        last_hop: bool,
    },
}

pub(crate) enum Admission {
    Forward(Cleared),
    Answer(Bytes, StatusCode),
    /// Refused or withdrawn, with nobody waiting for an answer.
    Nothing,
}

/// Why one message goes no further.
pub(super) enum Stop {
    Fault(Fault),
    Answer(Bytes),
    Silently,
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// Frees a request's id unless the request is forwarded, also when the wait for it is dropped.
struct Claim<'a> {
    session: &'a Session,
    request: Option<Request>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.session.abandon(self.request.as_slice(), Outcome::NotSent);
    }
}

impl Session {
    /// Ready at once, unless the gate needs something from a peer first.
    pub(crate) async fn admit(
        &self,
        bytes: Bytes,
        arrival: Arrival<'_>,
        peers: &impl Peers,
    ) -> Admission {
        let frame = match Frame::read(&bytes, Sender::Client, self.gate.limits.max_depth) {
            Ok(frame) => frame,
            Err(fault) => {
                return Admission::Answer(self.refuse(&Skim::of(&bytes), &fault), fault.status());
            }
        };
        let mut cleared = Cleared::new(bytes.clone());
        let (mut kept, mut refusals, mut status) = (Vec::new(), Vec::new(), StatusCode::OK);
        for message in frame.messages() {
            match self.admit_message(message, arrival, peers, &mut cleared).await {
                Ok(()) => kept.push(message.whole.text()),
                Err(Stop::Answer(answer)) => refusals.push(answer),
                Err(Stop::Fault(fault)) => {
                    self.gate.record_unreadable(&fault);
                    refusals.push(fault.response(message.request_id().unwrap_or(&Id::Null)));
                    status = fault.status();
                }
                Err(Stop::Silently) => {}
            }
        }
        if kept.len() == frame.messages().len() {
            return Admission::Forward(cleared);
        }
        if !frame.is_batch() {
            return refusals
                .pop()
                .map_or(Admission::Nothing, |answer| Admission::Answer(answer, status));
        }
        let rest = (!kept.is_empty()).then(|| cleared.with_bytes(write::array(&kept)));
        self.split_batch(rest, refusals, peers).await
    }

    /// Refuses a frame that could not be read.
    pub(crate) fn refuse(&self, skim: &Skim, fault: &Fault) -> Bytes {
        self.gate.record_unreadable(fault);
        let answers: Vec<Bytes> = skim.requests.iter().map(|id| fault.response(id)).collect();
        match answers.first() {
            None => fault.response(&Id::Null),
            Some(_) if skim.is_batch => write::array(&answers),
            Some(answer) => answer.clone(),
        }
    }

    /// A batch gets one array back, so its refusals wait for the server's part if there is one.
    async fn split_batch(
        &self,
        rest: Option<Cleared>,
        refusals: Vec<Bytes>,
        peers: &impl Peers,
    ) -> Admission {
        match rest {
            Some(rest) if refusals.is_empty() || !rest.requests.is_empty() => {
                let refusals = Arc::new(Mutex::new(refusals));
                let mut state = self.state.lock();
                for request in &rest.requests {
                    if let Some(pending) = state.get(request) {
                        pending.batch_refusals = Some(refusals.clone());
                    }
                }
                return Admission::Forward(rest);
            }
            Some(notifications) => peers.to_server(notifications).await,
            None if refusals.is_empty() => return Admission::Nothing,
            None => {}
        }
        Admission::Answer(write::array(&refusals), StatusCode::OK)
    }

    async fn admit_message(
        &self,
        message: &Message<'_>,
        arrival: Arrival<'_>,
        peers: &impl Peers,
        cleared: &mut Cleared,
    ) -> Result<(), Stop> {
        if let Arrival::Http { headers, last_hop } = arrival {
            mirror::check_standard(headers, message, last_hop)?;
        }
        let request =
            message.request_id().map(|id| self.state.lock().open(id, message)).transpose()?;
        let mut claim = Claim { session: self, request };
        let purpose = if message.is(method::CALL_TOOL) {
            self.admit_call(message, claim.request.as_ref(), arrival, peers, cleared).await?
        } else {
            self.observe(message, cleared)
        };
        let mut state = self.state.lock();
        state.has_history |= leaves_state(message);
        match (claim.request.take().and_then(|request| state.get(&request)), purpose) {
            (Some(pending), purpose) => {
                pending.deadline = (!pending.request.open_ended)
                    .then(|| Instant::now() + self.gate.limits.call_timeout);
                pending.purpose = purpose;
                cleared.requests.push(pending.request.clone());
            }
            // A call without an id runs, if at all, with no answer.
            (None, Purpose::Call(ticket)) => self.gate.settle(*ticket, Outcome::Unknown, 0),
            (None, _) => {}
        }
        Ok(())
    }

    async fn admit_call(
        &self,
        message: &Message<'_>,
        request: Option<&Request>,
        arrival: Arrival<'_>,
        peers: &impl Peers,
        cleared: &mut Cleared,
    ) -> Result<Purpose, Stop> {
        let invalid = |why: &str| Fault { kind: FaultKind::InvalidParams, ..Fault::invalid(why) };
        let tool = message.text(Field::Name);
        let tool = tool
            .filter(|name| name.len() <= MAX_NAME_BYTES && name.trim() == name && !name.contains(char::is_control))
            .ok_or_else(|| invalid("`params.name` must be a tool's name, with no control characters or outer spaces"))?;
        let arguments = match message.field(Field::Arguments) {
            Some(arguments) if arguments.kind() == Kind::Object => arguments,
            None | Some(Json::NULL) => Json::EMPTY_OBJECT,
            Some(_) => return Err(invalid("`params.arguments` must be an object").into()),
        };
        let modern = message.revision().is_some();
        let needs_definition = match arrival {
            Arrival::Stdio => self.gate.derives_headers && modern,
            Arrival::Http { headers, .. } => mirror::has_params(headers),
        };
        let mut definition = self.gate.catalog.get(&tool);
        if definition.is_none()
            && needs_definition
            && self.gate.policy.offers(&self.gate.identity.server, &tool)
        {
            definition =
                self.unless_cancelled(request, self.look_up(&tool, message, peers)).await??;
        }
        let bindings = definition.as_ref().map_or(&[][..], |definition| &definition.bindings);
        match arrival {
            Arrival::Stdio if self.gate.derives_headers => {
                cleared.headers = mirror::derive(message, bindings)
            }
            Arrival::Stdio => {}
            Arrival::Http { headers, last_hop } => {
                mirror::check_params(headers, message, bindings, last_hop)?
            }
        }
        match (self.gate.decide(&tool, arguments), request) {
            (Ok(ticket), _) => Ok(Purpose::Call(Box::new(ticket))),
            (Err(decision), Some(request)) => {
                Err(Stop::Answer(write::refused_call(&request.id, &decision, modern)))
            }
            (Err(_), None) => Err(Stop::Silently),
        }
    }

    /// Waits for `work`, unless the client cancels the request first.
    async fn unless_cancelled<T>(
        &self,
        request: Option<&Request>,
        work: impl Future<Output = T>,
    ) -> Result<T, Stop> {
        let Some(request) = request else { return Ok(Box::pin(work).await) };
        let (wanted, withdrawn) = oneshot::channel();
        self.state.lock().get(request).ok_or(Stop::Silently)?.purpose =
            Purpose::Undecided(Some(wanted));
        tokio::select! {
            biased;
            _ = withdrawn => Err(Stop::Silently),
            done = Box::pin(work) => Ok(done),
        }
    }

    /// Notes what the transports need to know of a message that passes unchanged.
    fn observe(&self, message: &Message<'_>, cleared: &mut Cleared) -> Purpose {
        if self.gate.derives_headers {
            cleared.headers = mirror::derive(message, &[]);
        }
        match (message.method.as_deref(), &message.id) {
            (Some(method::INITIALIZE), _) => {
                cleared.starts_session = true;
                self.state.lock().greeting = message.payload.map(|params| params.text().to_owned());
                return Purpose::Initialize;
            }
            (Some(method::INITIALIZED), _) => cleared.completes_handshake = true,
            (Some(method::CANCELLED), _) => {
                let id = message.field(Field::RequestId).and_then(Id::read);
                let request =
                    id.and_then(|id| Some(self.state.lock().pending.get(&id)?.request.clone()));
                cleared.cancels.extend(self.abandon(request.as_slice(), Outcome::Cancelled));
            }
            (None, Some(id)) => {
                self.state.lock().client_answered(id, self.gate.limits.call_timeout)
            }
            _ => {}
        }
        Purpose::Other
    }
}

fn leaves_state(message: &Message<'_>) -> bool {
    let harmless = |method: &str| {
        [method::INITIALIZE, method::INITIALIZED, method::PING].contains(&method)
            || method.ends_with("/list")
    };
    !message.method.as_deref().is_some_and(harmless)
}
