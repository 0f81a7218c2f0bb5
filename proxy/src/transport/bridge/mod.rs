//! An HTTP server as a two-way channel, for a client that knows nothing of HTTP. The bridge does
//! what an HTTP client would: sessions, the standing stream, resumption and mirrored headers.

mod exchange;
mod old_transport;
mod streams;

use std::{collections::HashMap, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, Method, Uri};
pub(crate) use old_transport::{is_offered as offers_old_transport, may_be_old_transport};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::AbortHandle, time::timeout};

use super::{
    upstream::{self, Upstream},
    wire::{Inlet, TICK},
};
use crate::{
    gate::Cleared,
    mcp::{Fault, mirror},
};

/// Each open request holds a connection; more than this many wait their turn.
const MAX_CONNECTIONS: usize = 512;
/// How long later frames wait for one that must reach the server before them.
const ORDER_WAIT: Duration = Duration::from_secs(10);
const GOODBYE_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Bridge {
    upstream: Arc<Upstream>,
    inlet: Inlet,
    state: Mutex<State>,
    connections: Semaphore,
    renewing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    session_id: Option<HeaderValue>,
    /// Where messages go, if the server speaks the HTTP+SSE transport of 2024-11-05.
    old_endpoint: Option<Uri>,
    /// The server no longer has the session, so the next frame first makes a new one.
    session_lost: bool,
    standing_stream: Option<AbortHandle>,
    /// By the serial number of their first request.
    exchanges: HashMap<u64, AbortHandle>,
}

impl Bridge {
    pub(super) fn new(upstream: Arc<Upstream>, inlet: Inlet) -> Arc<Self> {
        let (state, renewing) = Default::default();
        Arc::new(Self {
            upstream,
            inlet,
            state,
            connections: Semaphore::new(MAX_CONNECTIONS),
            renewing,
        })
    }

    pub(super) async fn send(self: &Arc<Self>, cleared: Cleared) {
        let cancels = cleared.cancels.clone();
        // From 2026-07-28 on, closing the request's stream is the whole of a cancellation.
        if !cancels.iter().any(|request| request.modern) {
            let goes_first = cleared.starts_session || cleared.requests.is_empty();
            let serial = cleared.requests.first().map(|request| request.serial);
            let single = serial.filter(|_| cleared.requests.len() == 1);
            let bridge = self.clone();
            let exchange = tokio::spawn(async move {
                let _ = bridge.exchange(cleared).await;
                serial.and_then(|serial| bridge.state.lock().exchanges.remove(&serial));
            });
            self.state
                .lock()
                .exchanges
                .extend(single.map(|serial| (serial, exchange.abort_handle())));
            if goes_first {
                let _ = timeout(ORDER_WAIT, exchange).await;
            }
        }
        let mut state = self.state.lock();
        cancels
            .iter()
            .filter_map(|request| state.exchanges.remove(&request.serial))
            .for_each(|task| task.abort());
    }

    pub(super) async fn stop(&self, grace: Duration) {
        let session = &self.inlet.session;
        let answered = async {
            while !session.is_idle() {
                tokio::time::sleep(TICK / 25).await;
            }
        };
        let _ = timeout(grace, answered).await;
        let goodbye = self.session_headers();
        let state = std::mem::replace(
            &mut *self.state.lock(),
            State { session_lost: true, ..State::default() },
        );
        state.exchanges.values().chain(&state.standing_stream).for_each(AbortHandle::abort);
        self.inlet
            .fail(&session.unanswered(), &Fault::lost("the connection to the server was closed"))
            .await;
        if state.session_id.is_some() {
            let _ = timeout(GOODBYE_WAIT, self.upstream.bodiless(Method::DELETE, goodbye)).await;
        }
    }

    fn session_headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let revision = self.inlet.session.revision().and_then(|revision| revision.parse().ok());
        headers.extend(revision.map(|revision| (mirror::VERSION, revision)));
        headers.extend(self.state.lock().session_id.clone().map(|id| (mirror::SESSION, id)));
        headers
    }

    fn post_headers(&self, cleared: &Cleared) -> HeaderMap {
        let mut headers = match cleared.starts_session || !cleared.headers.is_empty() {
            true => cleared.headers.clone(),
            false => self.session_headers(),
        };
        upstream::add_post_headers(&mut headers);
        headers
    }

    fn limit(&self) -> usize {
        self.inlet.session.gate.limits.max_message_size
    }

    fn replace_standing_stream(&self, stream: impl Future<Output = ()> + Send + 'static) {
        let replaced =
            self.state.lock().standing_stream.replace(tokio::spawn(stream).abort_handle());
        replaced.inspect(AbortHandle::abort);
    }
}
