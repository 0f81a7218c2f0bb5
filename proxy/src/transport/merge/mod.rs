//! Several servers as one. The proxy is the server here and each member's client, so the two sides
//! may speak different revisions. Nothing is decided here: each request passes its member's gate.

mod lists;
mod member;
mod news;
mod requests;
mod translate;

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use ferrule_engine::json::DEEPEST;
use futures_util::future::{AbortHandle, AbortRegistration, Abortable, BoxFuture, join_all};
use member::Member;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::{
    Received, Source,
    line::Guest,
    wire::{Inlet, TICK},
};
use crate::{
    gate::Cleared,
    mcp::{Fault, Frame, Id, Sender, write},
};

pub(super) struct Merge {
    inlet: Inlet,
    members: Vec<Arc<Member>>,
    guest: OnceLock<Guest>,
    /// Whether the client has finished its handshake, and so may be asked things.
    is_ready: watch::Sender<bool>,
    /// By the serial number of their request.
    work: Mutex<HashMap<u64, AbortHandle>>,
    routes: Mutex<lists::Routes>,
    /// The member whose result linked to each URI.
    links: Mutex<HashMap<String, usize>>,
    news: Mutex<news::News>,
}

impl Merge {
    pub(super) fn new(sources: &[Source], inlet: Inlet) -> Arc<Self> {
        Arc::new_cyclic(|merge| {
            let members =
                sources.iter().map(|source| Member::open(source, merge.clone())).collect();
            let (guest, is_ready, work, routes, links, news) = Default::default();
            Self { inlet, members, guest, is_ready, work, routes, links, news }
        })
    }

    /// Dropping a request's future cancels it at its member.
    pub(super) fn send(self: &Arc<Self>, cleared: Cleared) {
        let mut work = self.work.lock();
        cleared
            .cancels
            .iter()
            .filter_map(|request| work.remove(&request.serial))
            .for_each(|task| task.abort());
        let mut abortable = HashMap::new();
        for request in &cleared.requests {
            let (handle, registration) = AbortHandle::new_pair();
            work.insert(request.serial, handle);
            abortable.insert(request.id.clone(), registration);
        }
        tokio::spawn(self.clone().serve(cleared, abortable));
    }

    /// Boxed, since a member's wire is of the same type as the one that this stands behind.
    fn serve(
        self: Arc<Self>,
        cleared: Cleared,
        mut abortable: HashMap<Id, AbortRegistration>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let bytes = cleared.bytes();
            let Ok(frame) = Frame::read(&bytes, Sender::Client, DEEPEST) else { return };
            let mut taken = Vec::new();
            for message in frame.messages() {
                let registration = message.request_id().and_then(|id| abortable.remove(id));
                taken.push(Abortable::new(
                    self.take(message),
                    registration.unwrap_or_else(|| AbortHandle::new_pair().1),
                ));
            }
            let mut answers: Vec<Bytes> =
                join_all(taken).await.into_iter().flatten().flatten().collect();
            cleared
                .requests
                .iter()
                .for_each(|request| _ = self.work.lock().remove(&request.serial));
            let answer = if frame.is_batch() && !answers.is_empty() {
                Some(write::array(&answers))
            } else {
                answers.pop()
            };
            if let Some(answer) = answer {
                self.tell_client(answer).await;
            }
        })
    }

    async fn tell_client(&self, frame: Bytes) {
        self.inlet.receive(Received::Frame(frame)).await;
    }

    pub(super) fn rest(&self) {
        self.members.iter().for_each(|member| member.rest());
    }

    pub(super) fn stop(&self, grace: Duration) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let (session, started) = (&self.inlet.session, Instant::now());
            let answered = async {
                while session.unanswered().iter().any(|request| !request.open_ended) {
                    sleep(TICK / 25).await;
                }
            };
            let _ = timeout(grace, answered).await;
            let left = grace.saturating_sub(started.elapsed());
            join_all(self.members.iter().map(|member| member.stop(left)).collect::<Vec<_>>()).await;
            self.work.lock().drain().for_each(|(_, task)| task.abort());
            self.inlet.fail(&session.unanswered(), &Fault::lost("the servers were stopped")).await;
        })
    }
}
