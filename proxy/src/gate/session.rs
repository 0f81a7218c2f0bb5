//! One space of request ids, and the requests in it that have no answer yet.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use ferrule_engine::{
    Ending,
    json::{Json, Strictness},
};
use http::StatusCode;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::Instant,
};

use super::{Cleared, Delivery, Gate, Outcome, Request, decide::Ticket};
use crate::{
    limits::{MAX_IN_FLIGHT, WAIT_FOR_CLIENT},
    mcp::{Fault, FaultKind, Frame, Id, Message, Sender, meta, method, mirror, write},
};

const TURNED_AWAY: [StatusCode; 4] = [
    StatusCode::UNAUTHORIZED,
    StatusCode::FORBIDDEN,
    StatusCode::NOT_FOUND,
    StatusCode::TOO_MANY_REQUESTS,
];

pub(crate) struct Session {
    pub(crate) gate: Arc<Gate>,
    pub(super) state: Mutex<State>,
    owes_server: Notify,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) pending: HashMap<Id, Pending>,
    serial: u64,
    /// The server's requests that the client has not answered.
    asked_of_client: HashSet<Id>,
    /// The client's `initialize` params, kept to greet a restarted server with.
    pub(super) greeting: Option<String>,
    pub(super) revision: Option<String>,
    /// Whether the client said in `initialize` that it can put a form to its user.
    pub(super) shows_forms: bool,
    /// Refusals of the server's own requests, for a transport to send.
    owed_to_server: Vec<Cleared>,
    /// Whether the server has been asked anything that could leave state behind.
    pub(super) has_history: bool,
}

pub(super) struct Pending {
    pub(super) request: Request,
    pub(super) purpose: Purpose,
    /// `None` for open-ended requests, and until the gate has decided.
    pub(super) deadline: Option<Instant>,
    /// Refusals from the same batch, which go back with the server's first answer to it.
    pub(super) batch_refusals: Option<Arc<Mutex<Vec<Bytes>>>>,
    /// Its stream ended, and the client may come back for the answer.
    pub(super) detached: bool,
}

pub(super) enum Purpose {
    /// The gate is still deciding. Dropping the sender tells it that the client gave up.
    Undecided(#[expect(dead_code, reason = "held to be dropped")] Option<oneshot::Sender<()>>),
    Call(Box<Ticket>),
    TaskOutput,
    Initialize,
    /// The proxy asked; the client must not see the answer.
    Own(oneshot::Sender<Result<Bytes, Fault>>),
    Other,
}

pub(crate) type OwnAnswer = oneshot::Receiver<Result<Bytes, Fault>>;

impl Pending {
    pub(super) fn is_sent(&self) -> bool {
        !matches!(self.purpose, Purpose::Undecided(_))
    }
}

impl State {
    pub(super) fn open(&mut self, id: &Id, message: &Message<'_>) -> Result<Request, Fault> {
        if self.pending.contains_key(id) {
            return Err(Fault::invalid("its id belongs to a request that has no answer yet"));
        }
        if self.pending.len() >= MAX_IN_FLIGHT {
            let message = format!(
                "Ferrule's limit of {MAX_IN_FLIGHT} open requests is reached. Try again later."
            );
            return Err(Fault::new(FaultKind::Busy, message));
        }
        self.serial += 1;
        let request = Request {
            id: id.clone(),
            serial: self.serial,
            progress_token: message.meta(meta::PROGRESS_TOKEN).and_then(Id::read),
            modern: message.meta(meta::VERSION).is_some(),
            open_ended: message.is(method::LISTEN) || message.is(method::TASK_RESULT),
            wants_list_changes: message.is(method::LISTEN)
                && message
                    .payload
                    .and_then(|params| params.get("notifications")?.get("toolsListChanged"))
                    .is_some_and(Json::is_true),
        };
        let pending = Pending {
            request: request.clone(),
            purpose: Purpose::Undecided(None),
            deadline: None,
            batch_refusals: None,
            detached: false,
        };
        self.pending.insert(id.clone(), pending);
        Ok(request)
    }

    pub(super) fn get(&mut self, request: &Request) -> Option<&mut Pending> {
        self.pending.get_mut(&request.id).filter(|pending| pending.request.serial == request.serial)
    }

    pub(super) fn take(&mut self, request: &Request) -> Option<Pending> {
        self.get(request)?;
        self.pending.remove(&request.id)
    }

    pub(super) fn server_asked(&mut self, id: &Id) {
        if self.asked_of_client.len() < MAX_IN_FLIGHT && self.asked_of_client.insert(id.clone()) {
            self.postpone(WAIT_FOR_CLIENT, |_| true);
        }
    }

    pub(super) fn client_answered(&mut self, id: &Id, timeout: Duration) {
        if self.asked_of_client.remove(id) && self.asked_of_client.is_empty() {
            let deadlines =
                self.pending.values_mut().filter_map(|pending| pending.deadline.as_mut());
            deadlines.for_each(|deadline| *deadline = Instant::now() + timeout);
        }
    }

    pub(super) fn postpone(&mut self, by: Duration, which: impl Fn(&Request) -> bool) {
        for pending in self.pending.values_mut().filter(|pending| which(&pending.request)) {
            pending.deadline = pending.deadline.map(|deadline| deadline.max(Instant::now() + by));
        }
    }
}

impl Session {
    pub(crate) fn new(gate: Arc<Gate>) -> Arc<Self> {
        Arc::new(Self { gate, state: Mutex::default(), owes_server: Notify::new() })
    }

    /// The revision that `initialize` agreed on.
    pub(crate) fn revision(&self) -> Option<String> {
        self.state.lock().revision.clone()
    }

    /// For when the proxy is the client itself.
    pub(crate) fn assume_greeting(&self, params: Option<String>) {
        let declared = params.as_ref().and_then(|params| {
            Json::parse(params.as_bytes(), Strictness::LENIENT).ok()?.get("capabilities")
        });
        let shows_forms = declared.is_some_and(super::elicit::shows_forms);
        let mut state = self.state.lock();
        (state.greeting, state.shows_forms) = (params, shows_forms);
    }

    pub(crate) fn agree_on(&self, revision: Option<String>) {
        self.state.lock().revision = revision;
    }

    pub(crate) fn has_history(&self) -> bool {
        self.state.lock().has_history
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.state.lock().pending.is_empty()
    }

    /// The requests that still wait in the gate.
    pub(crate) fn undecided(&self) -> Vec<Request> {
        self.select(|pending| !pending.is_sent())
    }

    pub(crate) fn client_shows_forms(&self) -> bool {
        self.state.lock().shows_forms
    }

    pub(crate) fn assume_client_shows_forms(&self) {
        self.state.lock().shows_forms = true;
    }

    pub(super) fn owe_server(&self, refusal: Cleared) {
        let mut state = self.state.lock();
        if state.owed_to_server.len() < MAX_IN_FLIGHT {
            state.owed_to_server.push(refusal);
        }
        self.owes_server.notify_one();
    }

    pub(crate) fn take_owed(&self) -> Vec<Cleared> {
        std::mem::take(&mut self.state.lock().owed_to_server)
    }

    pub(crate) async fn until_owing(&self) {
        self.owes_server.notified().await;
    }

    pub(crate) fn awaits(&self, requests: &[Request]) -> bool {
        let mut state = self.state.lock();
        requests.iter().any(|request| state.get(request).is_some())
    }

    /// Every request that the server has been sent and has not answered.
    pub(crate) fn unanswered(&self) -> Vec<Request> {
        self.select(Pending::is_sent)
    }

    pub(crate) fn overdue(&self, only_detached: bool) -> Vec<Request> {
        let now = Instant::now();
        self.select(|pending| {
            pending.deadline.is_some_and(|at| at <= now) && (pending.detached || !only_detached)
        })
    }

    /// Returns once one of `requests` is overdue.
    pub(crate) async fn expiry(&self, requests: &[Request]) {
        loop {
            let earliest = {
                let mut state = self.state.lock();
                requests.iter().filter_map(|request| state.get(request)?.deadline).min()
            };
            // A deadline can also move closer, when the client answers the server.
            let now = Instant::now();
            match earliest {
                Some(deadline) if deadline <= now => return,
                Some(deadline) => {
                    tokio::time::sleep_until(deadline.min(now + self.gate.limits.call_timeout))
                        .await
                }
                None => std::future::pending().await,
            }
        }
    }

    pub(crate) fn detach(&self, requests: &[Request]) {
        let mut state = self.state.lock();
        for request in requests {
            if let Some(pending) = state.get(request) {
                pending.detached = true;
                pending.deadline.get_or_insert(Instant::now() + WAIT_FOR_CLIENT);
            }
        }
    }

    /// A server that turns requests away at the door has not run them, so their approvals stand.
    pub(crate) fn note_status(&self, requests: &[Request], status: StatusCode) {
        if !TURNED_AWAY.contains(&status) {
            return;
        }
        for request in requests {
            let approval =
                self.state.lock().get(request).and_then(|pending| match &mut pending.purpose {
                    Purpose::Call(ticket) => ticket.approval.take(),
                    _ => None,
                });
            self.gate.give_back(approval);
        }
    }

    /// Ends requests that nobody waits for any more, and returns those that were still open.
    pub(crate) fn abandon(&self, requests: &[Request], outcome: Outcome) -> Vec<Request> {
        let abandon = |request: &Request| {
            let pending = self.state.lock().take(request)?;
            if let Purpose::Call(ticket) = pending.purpose {
                let ending = match outcome {
                    Outcome::NotSent => Ending::Withdrawn,
                    Outcome::Error => Ending::Failed,
                    _ => Ending::Abandoned,
                };
                self.gate.settle(*ticket, outcome, ending);
            }
            Some(pending.request)
        };
        requests.iter().filter_map(abandon).collect()
    }

    /// Answers, in the server's place, those of `requests` that are still open.
    pub(crate) fn fail(&self, requests: &[Request], fault: &Fault) -> Vec<Delivery> {
        let fail = |request: &Request| {
            let pending = self.state.lock().take(request)?;
            match pending.purpose {
                Purpose::Call(ticket) => {
                    let ending = match fault.kind {
                        FaultKind::Unreachable => Ending::Unreachable,
                        FaultKind::OverLimit => Ending::Abandoned,
                        _ => Ending::Failed,
                    };
                    self.gate.settle(*ticket, fault.into(), ending);
                }
                Purpose::Own(asker) => {
                    let _ = asker.send(Err(fault.clone()));
                    return None;
                }
                Purpose::Undecided(_)
                | Purpose::TaskOutput
                | Purpose::Initialize
                | Purpose::Other => {}
            }
            let mut frame = fault.response(&request.id);
            if let Some(refusals) = pending.batch_refusals {
                frame = write::array(&[vec![frame], std::mem::take(&mut refusals.lock())].concat());
            }
            Some(Delivery::answer(frame, request.id.clone(), Some(fault.code())))
        };
        requests.iter().filter_map(fail).collect()
    }

    /// Tells the server to stop work on a request that the proxy has ended.
    pub(crate) fn cancellation(request: &Request, reason: &str) -> Cleared {
        let mut cleared = Cleared::new(write::cancellation(&request.id, reason));
        cleared.cancels.push(request.clone());
        cleared
    }

    /// The client's handshake again, for a server that has lost it: `initialize`, its answer to
    /// wait for, and the notification to send then.
    pub(crate) fn greet_again(&self) -> Option<(Cleared, OwnAnswer, Cleared)> {
        let greeting = self.state.lock().greeting.clone()?;
        let (mut initialize, answer) = self.ask(method::INITIALIZE, &greeting).ok()?;
        initialize.starts_session = true;
        let mut initialized = Cleared::new(write::notification(method::INITIALIZED, "{}"));
        initialized.completes_handshake = true;
        Some((initialize, answer, initialized))
    }

    /// A request of the proxy's own.
    pub(crate) fn ask(&self, method: &str, params: &str) -> Result<(Cleared, OwnAnswer), Fault> {
        let id = Id::Text(ferrule_api::id::new("ferrule").map_err(Fault::unreachable)?.into());
        let bytes = write::request(&id, method, params);
        let mut cleared = Cleared::new(bytes.clone());
        let (asker, answer) = oneshot::channel();
        let frame = Frame::read(&bytes, Sender::Client, Strictness::STRICT.max_depth)?;
        let mut state = self.state.lock();
        for message in frame.messages() {
            cleared.requests.push(state.open(&id, message)?);
            cleared.headers = mirror::derive(message, &[]);
        }
        if let Some(pending) = state.pending.get_mut(&id) {
            pending.purpose = Purpose::Own(asker);
            pending.deadline = Some(Instant::now() + self.gate.limits.call_timeout);
        }
        Ok((cleared, answer))
    }

    fn select(&self, which: impl Fn(&Pending) -> bool) -> Vec<Request> {
        let state = self.state.lock();
        let mut requests: Vec<Request> = state
            .pending
            .values()
            .filter(|pending| which(pending))
            .map(|pending| pending.request.clone())
            .collect();
        requests.sort_by_key(|request| request.serial);
        requests
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.abandon(&self.unanswered(), Outcome::Unknown);
    }
}
