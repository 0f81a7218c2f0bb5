//! What a handler answers with.

use std::io;

use axum::{body::Body, response::Response};
use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::{
    app::App,
    error::{Error, Result},
    logs,
};

pub(crate) const JSON_LINES: &str = "application/jsonl";
pub(crate) const EVENTS: &str = "text/event-stream";
/// Past this many chunks a slow reader slows its own stream.
const QUEUE: usize = 2;

pub(crate) trait Output: 'static {
    const STATUS: u16 = 200;

    fn respond(self) -> Result<Response>;

    fn content(schemas: &mut SchemaGenerator) -> Value;
}

pub(crate) struct Json<T>(pub(crate) T);
/// A route that answers with this takes an `Idempotency-Key`.
pub(crate) struct Created<T>(pub(crate) T);
/// Server-sent events, or else JSON Lines.
pub(crate) struct Stream<const IS_EVENTS: bool>(Body);
pub(crate) struct Feed(mpsc::Sender<io::Result<Bytes>>);

pub(crate) fn with_type(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<Body>,
) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

pub(crate) fn json(status: StatusCode, body: impl Into<Body>) -> Response {
    with_type(status, "application/json", body)
}

impl<T: Serialize + JsonSchema + 'static> Output for Json<T> {
    fn respond(self) -> Result<Response> {
        Ok(json(StatusCode::OK, serde_json::to_vec(&self.0)?))
    }

    fn content(schemas: &mut SchemaGenerator) -> Value {
        json!({"application/json": {"schema": schemas.subschema_for::<T>()}})
    }
}

impl<T: Serialize + JsonSchema + 'static> Output for Created<T> {
    const STATUS: u16 = 201;

    fn respond(self) -> Result<Response> {
        Ok(json(StatusCode::CREATED, serde_json::to_vec(&self.0)?))
    }

    fn content(schemas: &mut SchemaGenerator) -> Value {
        Json::<T>::content(schemas)
    }
}

impl<const IS_EVENTS: bool> Stream<IS_EVENTS> {
    const MEDIA_TYPE: &str = if IS_EVENTS { EVENTS } else { JSON_LINES };

    /// If `produce` fails or the service stops, the response breaks off, so that the reader does
    /// not take it for whole.
    pub(crate) fn of<F: Future<Output = Result<()>> + Send + 'static>(
        app: &App,
        produce: impl FnOnce(Feed) -> F,
    ) -> Self {
        let (sender, mut chunks) = mpsc::channel(QUEUE);
        let (app, producing) = (app.clone(), produce(Feed(sender.clone())));
        tokio::spawn(async move {
            let ended = tokio::select! {
                ended = producing => ended.inspect_err(|error| if error.status.is_server_error() { logs::error(&error.message) }),
                () = app.until_stopping() => Err(Error::unavailable("stopping")),
                () = sender.closed() => Ok(()),
            };
            if ended.is_err() {
                let _ = sender.send(Err(io::ErrorKind::Interrupted.into())).await;
            }
        });
        Self(Body::from_stream(futures_util::stream::poll_fn(move |context| {
            chunks.poll_recv(context)
        })))
    }
}

impl<const IS_EVENTS: bool> Output for Stream<IS_EVENTS> {
    fn respond(self) -> Result<Response> {
        let mut response = with_type(StatusCode::OK, Self::MEDIA_TYPE, self.0);
        response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
        Ok(response)
    }

    fn content(_: &mut SchemaGenerator) -> Value {
        json!({(Self::MEDIA_TYPE): {"schema": {"type": "string"}}})
    }
}

impl Feed {
    /// Once the reader is gone, the producer is dropped.
    pub(crate) async fn send(&self, chunk: impl Into<Bytes>) {
        let _ = self.0.send(Ok(chunk.into())).await;
    }
}
