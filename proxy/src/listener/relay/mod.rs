//! HTTP to HTTP: each exchange passes with its status, headers and event ids, and the sessions
//! are the server's own.

mod exchange;
mod headers;

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use bytes::Bytes;
use exchange::Exchange;
use http::{HeaderMap, HeaderValue, Method};
use parking_lot::Mutex;

use super::respond::{Aside, Responder};
use crate::{
    gate::{Gate, Outcome, Session},
    mcp::mirror,
    transport::upstream::Upstream,
};

/// Sessions with an open request or stream. Past this, one is tracked within its request only.
const MAX_TRACKED_SESSIONS: usize = 10_000;

pub(super) struct Relay {
    gate: Arc<Gate>,
    upstream: Arc<Upstream>,
    /// A legacy session's cancellations and resumed answers come in other exchanges.
    sessions: Mutex<HashMap<HeaderValue, Arc<Session>>>,
    form_sessions: FormSessions,
    open_posts: AtomicUsize,
}

/// The sessions whose client can put a form to its user, which only `initialize` says.
type FormSessions = Mutex<HashSet<HeaderValue>>;

/// The server speaks only HTTP+SSE, which cannot be relayed. The request is still unanswered.
pub(super) struct OldTransport(pub(super) Responder);

impl Relay {
    pub(super) fn new(gate: Arc<Gate>, upstream: Arc<Upstream>) -> Self {
        Self {
            gate,
            upstream,
            sessions: Mutex::default(),
            form_sessions: Mutex::default(),
            open_posts: AtomicUsize::new(0),
        }
    }

    pub(super) async fn post(
        &self,
        headers: &HeaderMap,
        frame: Bytes,
        responder: Responder,
    ) -> Result<(), OldTransport> {
        self.open_posts.fetch_add(1, Ordering::Relaxed);
        let posted = self.exchange(headers).post(frame, responder).await;
        self.open_posts.fetch_sub(1, Ordering::Relaxed);
        posted
    }

    pub(super) async fn bodiless(&self, method: Method, headers: HeaderMap, responder: Responder) {
        self.exchange(&headers).bodiless(method, responder).await;
    }

    pub(super) fn is_busy(&self) -> bool {
        self.open_posts.load(Ordering::Relaxed) > 0
    }

    pub(super) fn tidy(&self) {
        self.sessions.lock().retain(|_, session| {
            session.abandon(&session.overdue(true), Outcome::Unknown);
            Arc::strong_count(session) > 1 || !session.is_idle()
        });
    }

    fn exchange<'a>(&'a self, client_headers: &'a HeaderMap) -> Exchange<'a> {
        let fresh = || Session::new(self.gate.clone());
        let mut sessions = self.sessions.lock();
        let session = match client_headers.get(mirror::SESSION) {
            Some(id) if sessions.len() < MAX_TRACKED_SESSIONS => {
                sessions.entry(id.clone()).or_insert_with(fresh).clone()
            }
            Some(id) => sessions.get(id).cloned().unwrap_or_else(fresh),
            None => fresh(),
        };
        if client_headers
            .get(mirror::SESSION)
            .is_some_and(|id| self.form_sessions.lock().contains(id))
        {
            session.assume_client_shows_forms();
        }
        Exchange {
            upstream: &self.upstream,
            session,
            client_headers,
            aside: Aside::default(),
            form_sessions: &self.form_sessions,
        }
    }
}
