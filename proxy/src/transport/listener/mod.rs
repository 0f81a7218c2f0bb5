//! Serving Streamable HTTP.

mod access;
mod hub;
mod models;
mod relay;
mod respond;
mod room;
mod shared_ids;

use std::{convert::Infallible, sync::Arc, time::Duration};

pub(crate) use access::Access;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use hub::Hub;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use relay::Relay;
use respond::{Body, Responder};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};

use super::{
    Received, Target,
    upstream::{JSON, has_type, read_body},
    wire::TICK,
};
use crate::{
    gate::{Gate, Session},
    log::note,
    mcp::{Fault, mirror},
    model::Models,
};

const MAX_CONNECTIONS: usize = 1024;
/// Also how long an idle connection stays open.
const HEADER_WAIT: Duration = Duration::from_secs(120);
const BODY_WAIT: Duration = Duration::from_secs(120);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

struct Listener {
    gate: Arc<Gate>,
    access: Access,
    models: Arc<Models>,
    hub: Option<Hub>,
    relay: Option<Relay>,
}

pub(crate) async fn serve(
    socket: TcpListener,
    gate: Arc<Gate>,
    target: Option<Target>,
    access: Access,
    models: Models,
    shutdown: impl Future<Output = ()>,
) {
    let relay = match &target {
        Some(Target::Url(upstream)) => Some(Relay::new(gate.clone(), upstream.clone())),
        _ => None,
    };
    let hub = target.map(|target| Hub::new(gate.clone(), target));
    let listener = Arc::new(Listener { gate, access, models: Arc::new(models), hub, relay });
    let tidy = async {
        loop {
            tokio::time::sleep(TICK).await;
            listener.hub.iter().for_each(Hub::tidy);
            listener.relay.iter().for_each(Relay::tidy);
        }
    };
    tokio::select! {
        () = accept(socket, listener.clone()) => {}
        () = tidy => {}
        () = shutdown => {}
    }
    let relayed = async {
        while listener.relay.as_ref().is_some_and(Relay::is_busy) {
            tokio::time::sleep(TICK / 25).await;
        }
    };
    let stopped = async {
        if let Some(hub) = &listener.hub {
            hub.stop(SHUTDOWN_GRACE).await;
        }
    };
    let _ = tokio::join!(timeout(SHUTDOWN_GRACE, relayed), stopped);
    // Lets the connections write the last answers.
    tokio::time::sleep(TICK / 25).await;
}

async fn accept(socket: TcpListener, listener: Arc<Listener>) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let stream = match socket.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                note!("cannot accept a connection: {error}");
                tokio::time::sleep(TICK).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let listener = listener.clone();
        tokio::spawn(async move {
            let service =
                service_fn(|request| async { Ok::<_, Infallible>(listener.handle(request).await) });
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(HEADER_WAIT);
            // A client that breaks off has been dealt with by dropping its request.
            let _ = builder.serve_connection(TokioIo::new(stream), service).await;
            drop(slot);
        });
    }
}

impl Listener {
    async fn handle(self: &Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let is_for_models = request.uri().path().starts_with("/v1/");
        match request.uri().path() {
            "/mcp" | "/mcp/" if self.hub.is_some() => {}
            _ if is_for_models => {}
            "/health" => return respond::json(StatusCode::OK, r#"{"status":"ok"}"#.into()),
            "/ready" => {
                return match self.gate.why_not_ready() {
                    None => respond::json(StatusCode::OK, r#"{"status":"ready"}"#.into()),
                    Some(why) => respond::refusal(StatusCode::SERVICE_UNAVAILABLE, why),
                };
            }
            _ => {
                return respond::refusal(
                    StatusCode::NOT_FOUND,
                    "a server is served at /mcp, and the model APIs under /v1",
                );
            }
        }
        let cors = self.access.cors_headers(request.headers());
        let mut response = match self.access.refusal(&request) {
            Some(refusal) => refusal,
            None if is_for_models => self.handle_model(request).await,
            None => self.handle_mcp(request).await,
        };
        response.headers_mut().extend(cors);
        response
    }

    async fn handle_mcp(self: &Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let (responder, response) = Responder::new(self.gate.limits.keep_alive);
        let listener = self.clone();
        // A task of its own, so that a client that goes away cannot cut the work off halfway.
        match head.method {
            Method::POST => match self.read_frame(&head.headers, body).await {
                Ok(frame) => {
                    tokio::spawn(async move { listener.post(head.headers, frame, responder).await })
                }
                Err(refusal) => return *refusal,
            },
            Method::GET | Method::DELETE => tokio::spawn(async move {
                match (listener.relay_for(&head.headers), &listener.hub) {
                    (Some(relay), _) => relay.bodiless(head.method, head.headers, responder).await,
                    (_, Some(hub)) => hub.bodiless(head.method, &head.headers, responder).await,
                    (None, None) => {}
                }
            }),
            Method::OPTIONS => return respond::empty(StatusCode::NO_CONTENT),
            _ => {
                let mut refusal = respond::refusal(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "MCP uses POST, GET and DELETE",
                );
                refusal
                    .headers_mut()
                    .insert(header::ALLOW, HeaderValue::from_static("GET, POST, DELETE"));
                return refusal;
            }
        };
        response.await.unwrap_or_else(|_| respond::empty(StatusCode::ACCEPTED))
    }

    async fn post(&self, headers: HeaderMap, frame: Bytes, mut responder: Responder) {
        if let Some(relay) = self.relay_for(&headers) {
            match relay.post(&headers, frame.clone(), responder).await {
                Ok(()) => return,
                Err(relay::OldTransport(unused)) => responder = unused,
            }
        }
        // Boxed, or every relayed request would carry this future's size too.
        if let Some(hub) = &self.hub {
            Box::pin(hub.post(&headers, frame, responder)).await;
        }
    }

    fn relay_for(&self, headers: &HeaderMap) -> Option<&Relay> {
        self.relay.as_ref().filter(|_| {
            !headers
                .get(mirror::SESSION)
                .is_some_and(|id| self.hub.iter().any(|hub| hub.has_session(id)))
        })
    }

    async fn read_frame(
        &self,
        headers: &HeaderMap,
        body: Incoming,
    ) -> Result<Bytes, Box<Response<Body>>> {
        let limit = self.gate.limits.max_message_size;
        let refusal = match timeout(BODY_WAIT, read_body(body, limit)).await {
            Ok(Ok(Received::Frame(frame))) if is_plain_json(headers) => return Ok(frame),
            Ok(Ok(Received::Frame(_))) => respond::refusal(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "send application/json in UTF-8, not compressed",
            ),
            Ok(Ok(Received::Oversize(skim))) => {
                let fault = Fault::too_large("This message", limit);
                respond::json(fault.status(), Session::new(self.gate.clone()).refuse(&skim, &fault))
            }
            Ok(Err(cause)) => respond::refusal(StatusCode::BAD_REQUEST, &cause),
            Err(_) => respond::refusal(
                StatusCode::REQUEST_TIMEOUT,
                &format!("its body took over {BODY_WAIT:?}"),
            ),
        };
        Err(Box::new(refusal))
    }
}

/// Under another charset or encoding, a server would read other text than the gate did.
fn is_plain_json(headers: &HeaderMap) -> bool {
    let mut types = headers.get_all(header::CONTENT_TYPE).iter();
    let only_type =
        types.next().filter(|_| types.next().is_none()).and_then(|value| value.to_str().ok());
    let is_utf8 = |parameter: &str| match parameter.split_once('=') {
        Some((_, charset)) => ["utf-8", "utf8"]
            .iter()
            .any(|name| charset.trim_matches([' ', '"']).eq_ignore_ascii_case(name)),
        None => true,
    };
    has_type(headers, JSON)
        && only_type.is_some_and(|value| value.split(';').skip(1).all(is_utf8))
        && headers.get_all(header::CONTENT_ENCODING).iter().all(|encoding| encoding == "identity")
}
