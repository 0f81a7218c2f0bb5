//! One server of a merge.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use ferrule_engine::json::DEEPEST;
use parking_lot::Mutex;
use serde_json::json;
use tokio::{
    sync::{mpsc, oneshot},
    task::AbortHandle,
};

use super::{
    Merge,
    lists::{Known, Subject},
};
use crate::{
    gate::{Admission, Arrival, Gate},
    log::note,
    mcp::{Fault, Frame, Id, Sender, method, write},
    transport::{
        Source,
        line::{Line, Open},
        wire::Outbound,
    },
};

pub(super) struct Member {
    pub(super) gate: Arc<Gate>,
    line: Result<Arc<Line>, String>,
    pub(super) known: Mutex<HashMap<Subject, Known>>,
    /// Why it last failed, until it works again.
    pub(super) trouble: Mutex<Option<String>>,
    next_id: AtomicI64,
    waiting: Mutex<HashMap<Id, oneshot::Sender<Bytes>>>,
    listening: Mutex<Option<AbortHandle>>,
}

impl Member {
    pub(super) fn open(source: &Source, merge: Weak<Merge>) -> Arc<Self> {
        Arc::new_cyclic(|member| {
            let line = source.target.as_ref().map_err(String::clone).map(|target| {
                let (line, outbound) = Line::connect(source.gate.clone(), target);
                tokio::spawn(pump(member.clone(), merge, source.gate.clone(), outbound));
                line
            });
            let (known, next_id, waiting, listening) = Default::default();
            Self {
                gate: source.gate.clone(),
                trouble: Mutex::new(line.as_ref().err().cloned()),
                line,
                known,
                next_id,
                waiting,
                listening,
            }
        })
    }

    pub(super) fn line(&self) -> Result<&Arc<Line>, Fault> {
        self.line.as_ref().map_err(Fault::unreachable)
    }

    /// Returns the answer, which may be the gate's refusal.
    pub(super) async fn request(&self, method: &str, params: &str) -> Result<Bytes, Fault> {
        let (wire, id) = (&self.line()?.wire, Id::Integer(self.next_id.fetch_add(1, Relaxed)));
        let cleared = match wire
            .session()
            .admit(write::request(&id, method, params), Arrival::Stdio, &**wire)
            .await
        {
            Admission::Forward(cleared) => cleared,
            Admission::Answer(answer, _) => return Ok(answer),
            Admission::Nothing => return Err(Fault::unreachable("the session has ended")),
        };
        let (sender, answer) = oneshot::channel();
        {
            let mut waiting = self.waiting.lock();
            waiting.retain(|_, sender| !sender.is_closed());
            waiting.insert(id, sender);
        }
        let _open = Open(wire, cleared.requests.clone());
        wire.send(cleared).await;
        answer.await.map_err(|_| Fault::lost("it went away"))
    }

    /// A modern server tells of changes only while it is asked to.
    pub(super) fn listen(self: &Arc<Self>) {
        let (mut listening, member) = (self.listening.lock(), self.clone());
        if self.line().is_ok_and(|line| line.is_modern())
            && listening.as_ref().is_none_or(AbortHandle::is_finished)
        {
            let wanted = json!({"toolsListChanged": true, "promptsListChanged": true, "resourcesListChanged": true});
            let listen = async move {
                member
                    .request(
                        method::LISTEN,
                        &member.line()?.params(&format!(r#""notifications":{wanted}"#)).await?,
                    )
                    .await
            };
            *listening = Some(tokio::spawn(listen).abort_handle());
        }
    }

    pub(super) fn note_health(&self, failure: Option<&Fault>) {
        let why = failure.map(|fault| fault.cause().to_owned());
        if std::mem::replace(&mut *self.trouble.lock(), why.clone()) != why
            && let Some(why) = why
        {
            note!("server `{}` is left out: {why}", self.gate.server());
        }
    }

    pub(super) fn rest(&self) {
        // One that is still starting has its greeting open.
        if self.line().is_ok_and(|line| {
            line.wire.session().unanswered().iter().any(|request| !request.open_ended)
        }) {
            return;
        }
        self.listening.lock().take().inspect(AbortHandle::abort);
        self.line.iter().for_each(|line| line.wire.rest());
    }

    pub(super) async fn stop(&self, grace: Duration) {
        self.listening.lock().take().inspect(AbortHandle::abort);
        if let Ok(line) = &self.line {
            line.stop(grace).await;
        }
    }
}

/// In the order that the server said it, so that progress comes before its result.
async fn pump(
    member: Weak<Member>,
    merge: Weak<Merge>,
    gate: Arc<Gate>,
    mut outbound: mpsc::Receiver<Outbound>,
) {
    let mut policy_changes = gate.list_changes();
    loop {
        let next = tokio::select! {
            next = outbound.recv() => next.map(Some),
            changed = policy_changes.changed() => changed.ok().map(|()| None),
        };
        let Some(((next, member), merge)) = next.zip(member.upgrade()).zip(merge.upgrade()) else {
            return;
        };
        match next {
            // A legacy member's own wire says so.
            None if member.line().is_ok_and(|line| line.is_modern()) => {
                merge.announce(Subject::Tools).await
            }
            None => {}
            Some(Outbound::Exited(code)) => {
                note!("server `{}` exited with code {code}", gate.server())
            }
            Some(Outbound::Frame(delivery)) => {
                let Ok(frame) = Frame::read(&delivery.frame, Sender::Server, DEEPEST) else {
                    continue;
                };
                for message in frame.messages() {
                    if message.method.is_some() {
                        merge.hear(&member, message).await;
                    } else if let Some(waiter) =
                        message.id.as_ref().and_then(|id| member.waiting.lock().remove(id))
                    {
                        let _ =
                            waiter.send(delivery.frame.slice_ref(message.whole.text().as_bytes()));
                    }
                }
            }
        }
    }
}
