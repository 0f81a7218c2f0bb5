//! Connections to one server, kept open between requests.

use std::{error::Error, time::Duration};

use bytes::Bytes;
use ferrule_api::http::Connector;
use http::{Request, Response, Uri};
use http_body_util::Full;
use hyper::{
    body::Incoming,
    client::conn::http1::{self, SendRequest},
};
use parking_lot::Mutex;

use tokio::time::{Instant, timeout};
use tower_service::Service;

use crate::mcp::Fault;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

const MAX_KEPT: usize = 256;
// A request sent just as the server closes an idle connection cannot be repeated safely, so
// connections are given up first: Node and uvicorn wait 5 s, load balancers with TLS 60 s.
const KEPT_FOR: Duration = Duration::from_secs(4);
const KEPT_FOR_WITH_TLS: Duration = Duration::from_secs(50);

type Sender = SendRequest<Full<Bytes>>;

/// With one origin there is nothing to look up, which makes this a good deal cheaper on each
/// call than hyper-util's general client.
pub(super) struct Pool {
    origin: Uri,
    connector: Connector,
    kept_for: Duration,
    /// Oldest first. One whose response is still being read is here too, and not ready.
    kept: Mutex<Vec<(Sender, Instant)>>,
}

impl Pool {
    pub(super) fn new(origin: Uri, connector: Connector) -> Self {
        let kept_for =
            if origin.scheme_str() == Some("https") { KEPT_FOR_WITH_TLS } else { KEPT_FOR };
        Self { origin, connector, kept_for, kept: Mutex::default() }
    }

    pub(super) async fn send(
        &self,
        mut request: Request<Full<Bytes>>,
    ) -> Result<Response<Incoming>, Fault> {
        loop {
            let (mut sender, is_new) = match self.take_ready() {
                Some(sender) => (sender, false),
                None => (Box::pin(self.connect()).await?, true),
            };
            let mut error = match sender.try_send_request(request).await {
                Ok(response) => {
                    self.keep(sender);
                    return Ok(response);
                }
                Err(error) => error,
            };
            // The request comes back only if none of it was written.
            request = match error.take_message() {
                Some(unsent) if !is_new => unsent,
                Some(_) => return Err(Fault::unreachable(root_cause(error.error()))),
                None => return Err(Fault::lost(root_cause(error.error()))),
            };
        }
    }

    fn take_ready(&self) -> Option<Sender> {
        let mut kept = self.kept.lock();
        let now = Instant::now();
        let stale = kept.partition_point(|(_, since)| now - *since > self.kept_for);
        kept.drain(..stale);
        let newest = kept.iter().rposition(|(sender, _)| sender.is_ready())?;
        Some(kept.remove(newest).0)
    }

    fn keep(&self, sender: Sender) {
        let mut kept = self.kept.lock();
        if kept.len() == MAX_KEPT {
            kept.remove(0);
        }
        kept.push((sender, Instant::now()));
    }

    async fn connect(&self) -> Result<Sender, Fault> {
        let stream =
            timeout(CONNECT_TIMEOUT, self.connector.clone().call(self.origin.clone())).await;
        let stream = stream
            .map_err(|_| Fault::unreachable(format!("connecting took over {CONNECT_TIMEOUT:?}")))?;
        let stream = stream.map_err(|error| Fault::unreachable(root_cause(&*error)))?;
        let (sender, connection) = http1::handshake(stream)
            .await
            .map_err(|error| Fault::unreachable(root_cause(&error)))?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    let cause = ferrule_api::http::root_cause(error);
    if cause.contains("UnknownIssuer") {
        format!("{cause}; give its CA with --ca-file")
    } else {
        cause
    }
}
