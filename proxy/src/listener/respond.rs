//! Answering one HTTP request, at once or as a stream of events.

use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use hyper::body::{Frame, SizeHint};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, Sleep, sleep},
};

use crate::{
    gate::Admission,
    mcp::{Fault, Id},
    transport::{
        sse,
        upstream::{EVENT_STREAM, JSON},
        wire::QUEUE,
    },
};

/// Some hosts give up on a response that has not begun after a minute.
const FIRST_BYTE_WITHIN: Duration = Duration::from_secs(55);

pub(super) enum Body {
    Whole(Option<Bytes>),
    Events { events: mpsc::Receiver<Bytes>, quiet: Pin<Box<Sleep>>, keep_alive: Duration },
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let bytes = match self.get_mut() {
            Self::Whole(bytes) => bytes.take(),
            Self::Events { events, quiet, keep_alive } => {
                let next = match events.poll_recv(context) {
                    Poll::Ready(next) => next,
                    Poll::Pending => {
                        ready!(quiet.as_mut().poll(context));
                        Some(Bytes::from_static(b": keep-alive\n\n"))
                    }
                };
                quiet.as_mut().reset(Instant::now() + *keep_alive);
                next
            }
        };
        Poll::Ready(bytes.map(|bytes| Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::Events { .. } => SizeHint::default(),
        }
    }
}

pub(super) fn whole(status: StatusCode, headers: HeaderMap, body: Bytes) -> Response<Body> {
    let mut response = Response::new(Body::Whole(Some(body).filter(|body| !body.is_empty())));
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

pub(super) fn empty(status: StatusCode) -> Response<Body> {
    whole(status, HeaderMap::new(), Bytes::new())
}

pub(super) fn json(status: StatusCode, body: Bytes) -> Response<Body> {
    whole(
        status,
        HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static(JSON))]),
        body,
    )
}

pub(super) fn refusal(status: StatusCode, why: &str) -> Response<Body> {
    json(status, Fault::invalid(why).response(&Id::Null))
}

/// Dropping it ends the response; if nothing was sent, that is `202 Accepted`.
pub(super) struct Responder {
    stage: Stage,
    keep_alive: Duration,
    /// Added to the response, whichever form it takes.
    pub(super) headers: HeaderMap,
}

/// A request of the proxy's own for the client, on its way to the response's stream.
#[derive(Default)]
pub(super) struct Aside(parking_lot::Mutex<Option<Bytes>>);

impl Aside {
    pub(super) fn put(&self, request: Bytes) {
        *self.0.lock() = Some(request);
    }
}

enum Stage {
    Unanswered(oneshot::Sender<Response<Body>>),
    Streaming(mpsc::Sender<Bytes>),
}

impl Responder {
    pub(super) fn new(keep_alive: Duration) -> (Self, oneshot::Receiver<Response<Body>>) {
        let (sender, response) = oneshot::channel();
        (Self { stage: Stage::Unanswered(sender), keep_alive, headers: HeaderMap::new() }, response)
    }

    pub(super) fn is_streaming(&self) -> bool {
        matches!(self.stage, Stage::Streaming(_))
    }

    /// Ready once the client has gone away.
    pub(super) async fn gone(&mut self) {
        match &mut self.stage {
            Stage::Unanswered(sender) => sender.closed().await,
            Stage::Streaming(events) => events.closed().await,
        }
    }

    /// Waits for the gate, passing on what it asks of the client meanwhile.
    pub(super) async fn attend(
        &mut self,
        admission: impl Future<Output = Admission>,
        aside: &Aside,
    ) -> Admission {
        let mut admission = std::pin::pin!(admission);
        loop {
            // Only the admission fills the aside, and it has just been polled: no waker is needed.
            let asked =
                std::future::poll_fn(|_| aside.0.lock().take().map_or(Poll::Pending, Poll::Ready));
            let silent = !self.is_streaming();
            tokio::select! {
                biased;
                admission = &mut admission => return admission,
                request = asked => self.event(sse::message(request)).await,
                () = self.gone() => return Admission::Nothing,
                () = sleep(FIRST_BYTE_WITHIN), if silent => self.begin_stream(),
            }
        }
    }

    /// Sends the whole response, or, if a stream has begun, its body as the last event.
    pub(super) async fn finish(self, mut response: Response<Body>) {
        match (self.stage, response.body_mut()) {
            (Stage::Unanswered(sender), _) => {
                response.headers_mut().extend(self.headers);
                let _ = sender.send(response);
            }
            (Stage::Streaming(events), Body::Whole(Some(frame))) => {
                _ = events.send(sse::message(frame.clone())).await
            }
            (Stage::Streaming(_), _) => {}
        }
    }

    pub(super) fn begin_stream(&mut self) {
        if self.is_streaming() {
            return;
        }
        let (sender, events) = mpsc::channel(QUEUE);
        let keep_alive = self.keep_alive;
        let mut response =
            Response::new(Body::Events { events, quiet: Box::pin(sleep(keep_alive)), keep_alive });
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(EVENT_STREAM));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        headers.extend(std::mem::take(&mut self.headers));
        if let Stage::Unanswered(unanswered) =
            std::mem::replace(&mut self.stage, Stage::Streaming(sender))
        {
            let _ = unanswered.send(response);
        }
    }

    pub(super) async fn event(&mut self, event: Bytes) {
        self.begin_stream();
        if let Stage::Streaming(events) = &self.stage {
            let _ = events.send(event).await;
        }
    }
}
