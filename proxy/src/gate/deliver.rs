//! The way out: what becomes of a frame from the server.

use bytes::Bytes;

use super::{
    Request, Session,
    session::{Pending, Purpose},
};
use crate::mcp::{Fault, FaultKind, Field, Frame, Id, Message, Sender, Skim, meta, method, write};

/// A frame for the client, with what a transport needs to route it.
#[derive(Debug)]
pub(crate) struct Delivery {
    pub(crate) frame: Bytes,
    /// The requests that it answers.
    pub(crate) answers: Vec<Id>,
    pub(crate) topic: Topic,
    pub(crate) error_code: Option<i64>,
}

/// What a message that answers nothing is about.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) enum Topic {
    Progress(Id),
    Subscription(Id),
    /// A change in the server, which no request caused.
    Change,
    #[default]
    Unknown,
}

pub(crate) enum Inbound {
    Deliver(Delivery),
    /// For the proxy itself, or an answer that nobody waits for.
    Consumed,
    /// Not a message, and not an attempt at one that can be traced to a request.
    Noise,
}

pub(super) enum Fate {
    Unchanged,
    Replaced(Bytes),
    Dropped,
}

impl Delivery {
    pub(crate) fn new(frame: Bytes) -> Self {
        Self { frame, answers: Vec::new(), topic: Topic::Unknown, error_code: None }
    }

    pub(super) fn answer(frame: Bytes, id: Id, error_code: Option<i64>) -> Self {
        Self { answers: vec![id], error_code, ..Self::new(frame) }
    }
}

impl Session {
    pub(crate) fn deliver(&self, bytes: Bytes) -> Inbound {
        let frame = match Frame::read(&bytes, Sender::Server, self.gate.limits.max_depth) {
            Ok(frame) => frame,
            Err(fault) if starts_like_message(&bytes) => {
                let message = fault.message.replacen("this message", "the server's answer", 1);
                let kind =
                    if fault.kind == FaultKind::OverLimit { fault.kind } else { FaultKind::Lost };
                return self.deliver_unreadable(&Skim::of(&bytes), &Fault::new(kind, message));
            }
            Err(_) => return Inbound::Noise,
        };
        let mut delivery = Delivery::new(bytes.clone());
        let (mut parts, mut refusals, mut changed) = (Vec::new(), Vec::new(), false);
        for message in frame.messages() {
            let fate = match message.method {
                Some(_) => self.notice(message, &mut delivery),
                None => self.conclude(message, &mut delivery, &mut refusals),
            };
            changed |= !matches!(fate, Fate::Unchanged);
            match fate {
                Fate::Unchanged => parts.push(bytes.slice_ref(message.whole.text().as_bytes())),
                Fate::Replaced(replacement) => parts.push(replacement),
                Fate::Dropped => {}
            }
        }
        if changed || !refusals.is_empty() {
            parts.append(&mut refusals);
            delivery.frame = match parts.as_slice() {
                [] => return Inbound::Consumed,
                [only] if !frame.is_batch() => only.clone(),
                parts => write::array(parts),
            };
        }
        Inbound::Deliver(delivery)
    }

    pub(crate) fn deliver_oversize(&self, skim: &Skim) -> Inbound {
        self.deliver_unreadable(
            skim,
            &Fault::too_large("The server's answer", self.gate.limits.max_message_size),
        )
    }

    fn deliver_unreadable(&self, skim: &Skim, fault: &Fault) -> Inbound {
        let open = |id: &Id| Some(self.state.lock().pending.get(id)?.request.clone());
        let requests: Vec<Request> = skim.answers.iter().filter_map(open).collect();
        let mut failed = self.fail(&requests, fault);
        if !skim.is_batch || failed.is_empty() {
            return failed.pop().map_or(Inbound::Noise, Inbound::Deliver);
        }
        let (frames, answers): (Vec<Bytes>, Vec<Vec<Id>>) =
            failed.into_iter().map(|one| (one.frame, one.answers)).unzip();
        Inbound::Deliver(Delivery {
            answers: answers.concat(),
            ..Delivery::new(write::joined(&frames))
        })
    }

    /// Tells the client, in the ways that it listens, that it should list the tools again.
    /// `among` is the requests of one HTTP stream; a standing stream has none.
    pub(crate) fn list_change_notices(&self, among: Option<&[Request]>) -> Vec<Delivery> {
        let notice = |params: &str, topic: Topic| Delivery {
            topic,
            ..Delivery::new(write::notification(method::TOOLS_CHANGED, params))
        };
        let open = among.map_or_else(|| self.unanswered(), <[Request]>::to_vec);
        let subscribed =
            open.into_iter().filter(|request| request.wants_list_changes).map(|request| {
                notice(
                    &format!(
                        r#"{{"_meta":{{"{}":{}}}}}"#,
                        meta::SUBSCRIPTION,
                        request.id.to_json()
                    ),
                    Topic::Subscription(request.id),
                )
            });
        let is_legacy = among.map_or_else(|| self.revision().is_some(), <[Request]>::is_empty);
        subscribed.chain(is_legacy.then(|| notice("{}", Topic::Change))).collect()
    }

    /// A request or notification from the server.
    fn notice(&self, message: &Message<'_>, delivery: &mut Delivery) -> Fate {
        let method = message.method.as_deref().unwrap_or_default();
        if !self.lets_server_ask(message) {
            return Fate::Dropped;
        }
        if method == method::TOOLS_CHANGED {
            self.gate.catalog.forget();
        }
        let token = message.field(Field::ProgressToken).filter(|_| method == method::PROGRESS);
        let cancelled = message.field(Field::RequestId).filter(|_| method == method::CANCELLED);
        if let Some(token) = token.and_then(Id::read) {
            let timeout = self.gate.limits.call_timeout;
            self.state
                .lock()
                .postpone(timeout, |request| request.progress_token.as_ref() == Some(&token));
            delivery.topic = Topic::Progress(token);
        } else if let Some(id) = message.meta(meta::SUBSCRIPTION).and_then(Id::read) {
            delivery.topic = Topic::Subscription(id);
        } else if let Some(id) = cancelled.and_then(Id::read) {
            self.state.lock().client_answered(&id, self.gate.limits.call_timeout);
        } else if let Some(id) = message.request_id().filter(|_| method != method::PING) {
            self.state.lock().server_asked(id);
        } else if method.ends_with("/list_changed") || method.ends_with("/updated") {
            delivery.topic = Topic::Change;
        }
        if method.starts_with(method::TASK_NEWS) {
            self.gate.judge_task_output(None, message)
        } else {
            Fate::Unchanged
        }
    }

    /// A response from the server.
    fn conclude(
        &self,
        message: &Message<'_>,
        delivery: &mut Delivery,
        refusals: &mut Vec<Bytes>,
    ) -> Fate {
        if message.is_error {
            delivery.error_code =
                message.field(Field::Code).and_then(|code| code.text().parse().ok());
        }
        let Some(pending) = message.id.as_ref().and_then(|id| self.take_answered(id)) else {
            // A lenient client could take a stray result for the answer to some other request,
            // and it would then have passed unseen.
            let about_no_request =
                message.is_error && message.id.as_ref().is_none_or(|id| *id == Id::Null);
            return if about_no_request { Fate::Unchanged } else { Fate::Dropped };
        };
        let (gate, request) = (&self.gate, &pending.request);
        let filtered_list =
            || message.field(Field::Tools).and_then(|tools| gate.filter_list(message, tools));
        let fate = match pending.purpose {
            Purpose::Call(ticket) => gate.judge_result(*ticket, request, message),
            Purpose::TaskOutput => gate.judge_task_output(Some(request), message),
            Purpose::Initialize => {
                self.state.lock().revision = message.text(Field::ProtocolVersion).map(String::from);
                Fate::Unchanged
            }
            Purpose::Own(asker) => {
                filtered_list();
                let _ = asker.send(Ok(Bytes::copy_from_slice(message.whole.text().as_bytes())));
                return Fate::Dropped;
            }
            Purpose::Undecided(_) | Purpose::Other => {
                match gate.judge_other_result(request, message) {
                    Fate::Unchanged => {
                        filtered_list().map_or(Fate::Unchanged, |list| Fate::Replaced(list.into()))
                    }
                    refused => refused,
                }
            }
        };
        if let Some(waiting) = pending.batch_refusals {
            refusals.append(&mut waiting.lock());
        }
        delivery.answers.push(pending.request.id);
        fate
    }

    fn take_answered(&self, echoed: &Id) -> Option<Pending> {
        let mut state = self.state.lock();
        let sent = |pending: &&Pending| pending.is_sent();
        let exact = state.pending.get(echoed).filter(sent);
        let rounded = || {
            state.pending.values().filter(sent).find(|pending| pending.request.id.rounds_to(echoed))
        };
        let id = exact.or_else(rounded)?.request.id.clone();
        state.pending.remove(&id)
    }
}

/// A log line such as `[debug] sent {"id":1,"result":…}` must not fail the request it quotes.
fn starts_like_message(bytes: &[u8]) -> bool {
    let bytes = bytes.trim_ascii_start();
    bytes.strip_prefix(b"[").unwrap_or(bytes).trim_ascii_start().starts_with(b"{")
}
