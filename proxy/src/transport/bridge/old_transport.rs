//! The HTTP+SSE transport of 2024-11-05: one stream carries all that the server says, and its
//! first event names the URL that takes the client's messages.

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};

use super::{Bridge, streams::Place};
use crate::{
    mcp::Fault,
    transport::{
        Received,
        upstream::{EVENT_STREAM, Events, Upstream, has_type},
    },
};

const ENDPOINT_WAIT: Duration = Duration::from_secs(5);

/// Whether this answer to `initialize` is reason to look for the old transport.
pub(crate) fn may_be_old_transport(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED
    )
}

pub(crate) async fn is_offered(upstream: &Upstream, limit: usize) -> bool {
    connect(upstream, limit).await.is_some()
}

async fn connect(upstream: &Upstream, limit: usize) -> Option<(Uri, Events)> {
    let connect = async {
        let headers =
            HeaderMap::from_iter([(header::ACCEPT, HeaderValue::from_static(EVENT_STREAM))]);
        let response = upstream.bodiless(Method::GET, headers).await.ok();
        let response = response.filter(|response| has_type(response.headers(), EVENT_STREAM))?;
        let mut events = Events::new(response.into_body(), limit);
        loop {
            let event = events.next().await?;
            match (event.name.as_deref(), event.data) {
                (Some(b"endpoint"), Some(Received::Frame(url))) => {
                    return Some((upstream.same_origin(&url)?, events));
                }
                (_, Some(_)) => return None,
                (_, None) => {}
            }
        }
    };
    tokio::time::timeout(ENDPOINT_WAIT, connect).await.ok()?
}

impl Bridge {
    pub(super) async fn connect_old_transport(self: &Arc<Self>) -> bool {
        let Some((endpoint, mut events)) = connect(&self.upstream, self.limit()).await else {
            return false;
        };
        self.state.lock().old_endpoint = Some(endpoint);
        let bridge = self.clone();
        self.replace_standing_stream(async move {
            bridge.read_events(&mut events, &mut Place::default(), || false).await;
            // Here the stream is the session.
            bridge.state.lock().session_lost = true;
            bridge
                .inlet
                .fail(
                    &bridge.inlet.session.unanswered(),
                    &Fault::lost("the server closed its stream"),
                )
                .await;
        });
        true
    }
}
