//! The way in: what becomes of a frame from the client.

use std::sync::Arc;

use bytes::Bytes;
use ferrule_engine::{Ending, Method};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Cleared, Outcome, Request, Session, govern::Entry, session::Purpose};
use crate::mcp::{Fault, Field, Frame, Id, Message, Sender, Skim, method, mirror, write};

/// How the gate reaches either side while it decides.
pub(crate) trait Peers: Sync {
    /// Sends a request of the proxy's own. Its answer comes back through [`Session::deliver`].
    fn to_server(&self, request: Cleared) -> impl Future<Output = ()> + Send;

    /// Sends the client a request that belongs to the frame being decided.
    fn to_client(&self, request: Bytes);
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
pub(super) struct Claim<'a> {
    pub(super) session: &'a Session,
    pub(super) request: Option<Request>,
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
        let mut rewritten = false;
        for message in frame.messages() {
            match self.admit_message(message, arrival, peers, frame.is_batch(), &mut cleared).await
            {
                Ok(None) => kept.push(bytes.slice_ref(message.whole.text().as_bytes())),
                Ok(Some(text)) => {
                    kept.push(text.into());
                    rewritten = true;
                }
                Err(Stop::Answer(answer)) => refusals.push(answer),
                Err(Stop::Fault(fault)) => {
                    self.gate.record_unreadable(&fault);
                    refusals.push(fault.response(message.request_id().unwrap_or(&Id::Null)));
                    status = fault.status();
                }
                Err(Stop::Silently) => {}
            }
        }
        if kept.len() == frame.messages().len() && !rewritten {
            return Admission::Forward(cleared);
        }
        if !frame.is_batch() {
            let refused = || {
                refusals
                    .pop()
                    .map_or(Admission::Nothing, |answer| Admission::Answer(answer, status))
            };
            return kept
                .pop()
                .map_or_else(refused, |text| Admission::Forward(cleared.with_bytes(text)));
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

    /// Returns the message's new text, if it has one.
    async fn admit_message(
        &self,
        message: &Message<'_>,
        arrival: Arrival<'_>,
        peers: &impl Peers,
        in_batch: bool,
        cleared: &mut Cleared,
    ) -> Result<Option<Vec<u8>>, Stop> {
        if let Arrival::Http { headers, last_hop } = arrival {
            mirror::check_standard(headers, message, last_hop)?;
        }
        let request =
            message.request_id().map(|id| self.state.lock().open(id, message)).transpose()?;
        let mut claim = Claim { session: self, request };
        let method = message
            .method
            .as_deref()
            .and_then(Method::named)
            .filter(|method| !method.is_from_server());
        if self.gate.derives_headers && method != Some(Method::CallTool) {
            cleared.headers = mirror::derive(message, &[]);
        }
        let (purpose, new_text) = match method.filter(|method| self.gate.governs(*method)) {
            Some(method) => {
                let entry =
                    Entry { message, request: claim.request.as_ref(), arrival, peers, in_batch };
                let (ticket, new_text) = self.govern(method, &entry, cleared).await?;
                (Purpose::Call(ticket), new_text)
            }
            None => (self.observe(message, cleared)?, None),
        };
        let mut state = self.state.lock();
        state.has_history |= leaves_state(message);
        match (claim.request.take().and_then(|request| state.get(&request)), purpose) {
            (Some(pending), purpose) => {
                pending.deadline = (!pending.request.open_ended && !self.gate.is_front())
                    .then(|| Instant::now() + self.gate.limits.call_timeout);
                pending.purpose = purpose;
                cleared.requests.push(pending.request.clone());
            }
            // A call without an id runs, if at all, with no answer.
            (None, Purpose::Call(ticket)) => {
                _ = self.gate.settle(*ticket, Outcome::Unknown, Ending::Abandoned)
            }
            (None, _) => {}
        }
        Ok(new_text)
    }

    /// Notes what the gate and the transports need to know of a message that is not decided.
    fn observe(&self, message: &Message<'_>, cleared: &mut Cleared) -> Result<Purpose, Stop> {
        match (message.method.as_deref(), &message.id) {
            (Some(method::INITIALIZE), _) => {
                cleared.starts_session = true;
                let capabilities = message.payload.and_then(|params| params.get("capabilities"));
                let mut state = self.state.lock();
                state.greeting = message.payload.map(|params| params.text().to_owned());
                state.shows_forms = capabilities.is_some_and(super::elicit::shows_forms);
                return Ok(Purpose::Initialize);
            }
            (Some(method::INITIALIZED), _) => cleared.completes_handshake = true,
            (Some(method::CANCELLED), _) => {
                let id = message.field(Field::RequestId).and_then(Id::read);
                let open = id.as_ref().and_then(|id| {
                    self.state
                        .lock()
                        .pending
                        .get(id)
                        .map(|open| (open.request.clone(), open.is_sent()))
                });
                if let Some((request, is_sent)) = open {
                    cleared.cancels.extend(self.abandon(&[request], Outcome::Cancelled));
                    // The server never heard of a request that was still in the gate.
                    if !is_sent {
                        return Err(Stop::Silently);
                    }
                } else if let Some(id) = id {
                    self.gate.end_holds_of(&id);
                }
            }
            (Some(name), _) if name.starts_with(method::TASKS) => return Ok(Purpose::TaskOutput),
            (None, _) if self.gate.take_own_response(message) => return Err(Stop::Silently),
            (None, Some(id)) => {
                self.state.lock().client_answered(id, self.gate.limits.call_timeout)
            }
            _ => {}
        }
        Ok(Purpose::Other)
    }
}

fn leaves_state(message: &Message<'_>) -> bool {
    let harmless = |method: &str| {
        [method::INITIALIZE, method::INITIALIZED, method::PING].contains(&method)
            || method.ends_with("/list")
    };
    !message.method.as_deref().is_some_and(harmless)
}
