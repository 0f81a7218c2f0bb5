//! Reading a server's event streams, and picking them up again where they broke.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, header};
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::Bridge;
use crate::{
    gate::Request,
    transport::{
        Received,
        upstream::{EVENT_STREAM, Events, has_type},
    },
};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const MAX_FRUITLESS_RESUMES: usize = 3;
/// How long a stream may stay open after its answer, for the connection to be used again.
const END_WAIT: Duration = Duration::from_secs(1);

/// How far a stream has been read.
#[derive(Default)]
pub(super) struct Place {
    last_id: Option<Bytes>,
    retry: Option<Duration>,
}

enum NoStream {
    /// The server may offer one later.
    Unavailable,
    Refused(StatusCode),
}

impl Bridge {
    /// Resuming asks for the rest of a stream, and never sends the request again.
    pub(super) async fn follow_answer_stream(&self, requests: &[Request], body: Incoming) {
        let answered = || !self.inlet.session.awaits(requests);
        let mut place = Place::default();
        let mut events = Events::new(body, self.limit());
        self.read_events(&mut events, &mut place, answered).await;
        let mut fruitless = 0;
        while !answered()
            && place.last_id.is_some()
            && fruitless < MAX_FRUITLESS_RESUMES
            && !requests.iter().any(|request| request.modern)
        {
            sleep(place.pause()).await;
            let before = place.last_id.clone();
            match self.open_stream(&place).await {
                Ok(resumed) => events = resumed,
                Err(NoStream::Refused(_)) => return,
                Err(NoStream::Unavailable) => {}
            }
            self.read_events(&mut events, &mut place, answered).await;
            fruitless = if place.last_id == before { fruitless + 1 } else { 0 };
        }
        tokio::spawn(timeout(END_WAIT, async move { while events.next().await.is_some() {} }));
    }

    /// The stream on which a legacy server says what no request caused.
    pub(super) fn open_standing_stream(self: &Arc<Self>) {
        let bridge = self.clone();
        self.replace_standing_stream(async move {
            let (mut place, mut backoff) = (Place::default(), FIRST_RETRY);
            loop {
                match bridge.open_stream(&place).await {
                    Ok(mut events) => {
                        bridge.read_events(&mut events, &mut place, || false).await;
                        backoff = place.pause();
                    }
                    Err(NoStream::Unavailable | NoStream::Refused(StatusCode::CONFLICT)) => {
                        backoff = (backoff * 2).min(LONGEST_RETRY);
                    }
                    // It has no such stream, or has lost the session; the next POST will tell.
                    Err(NoStream::Refused(_)) => return,
                }
                sleep(backoff).await;
            }
        });
    }

    pub(super) async fn read_events(
        &self,
        events: &mut Events,
        place: &mut Place,
        done: impl Fn() -> bool,
    ) {
        while !done()
            && let Some(mut event) = events.next().await
        {
            place.last_id = event.id.take().or(place.last_id.take());
            place.retry = event.retry.or(place.retry);
            match event.data.take().filter(|_| event.is_message()) {
                Some(Received::Frame(frame)) if frame.is_empty() => {}
                Some(received) => self.inlet.receive(received).await,
                None => {}
            }
        }
    }

    async fn open_stream(&self, place: &Place) -> Result<Events, NoStream> {
        let mut headers = self.session_headers();
        headers.insert(header::ACCEPT, HeaderValue::from_static(EVENT_STREAM));
        if let Some(id) = place.last_id.as_deref().and_then(|id| HeaderValue::from_bytes(id).ok()) {
            headers.insert("last-event-id", id);
        }
        let response = self
            .upstream
            .bodiless(Method::GET, headers)
            .await
            .map_err(|_| NoStream::Unavailable)?;
        match response.status() {
            StatusCode::OK if has_type(response.headers(), EVENT_STREAM) => {
                Ok(Events::new(response.into_body(), self.limit()))
            }
            status if status.is_server_error() => Err(NoStream::Unavailable),
            status => Err(NoStream::Refused(status)),
        }
    }
}

impl Place {
    fn pause(&self) -> Duration {
        self.retry.unwrap_or(FIRST_RETRY).clamp(FIRST_RETRY / 10, LONGEST_RETRY)
    }
}
