//! One path at which MCP is served.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use tokio::time::timeout;

use super::{
    BODY_WAIT,
    hub::Hub,
    is_plain_json,
    relay::{self, Relay},
    respond::{self, Body, Responder},
};
use crate::{
    gate::{Gate, Session},
    mcp::{Fault, mirror},
    transport::{Received, Target, upstream::read_body, wire::TICK},
};

pub(super) struct Endpoint {
    gate: Arc<Gate>,
    hub: Hub,
    relay: Option<Relay>,
}

impl Endpoint {
    pub(super) fn new(gate: Arc<Gate>, target: Target) -> Arc<Self> {
        let relay = if let Target::Url(upstream) = &target {
            Some(Relay::new(gate.clone(), upstream.clone()))
        } else {
            None
        };
        Arc::new(Self { hub: Hub::new(gate.clone(), target), gate, relay })
    }

    pub(super) fn tidy(&self) {
        self.hub.tidy();
        self.relay.iter().for_each(Relay::tidy);
    }

    pub(super) async fn stop(&self, grace: Duration) {
        let relayed = async {
            while self.relay.as_ref().is_some_and(Relay::is_busy) {
                tokio::time::sleep(TICK / 25).await;
            }
        };
        let _ = tokio::join!(timeout(grace, relayed), self.hub.stop(grace));
    }

    pub(super) async fn handle(self: &Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let (responder, response) = Responder::new(self.gate.limits.keep_alive);
        let endpoint = self.clone();
        // A task of its own, so that a client that goes away cannot cut the work off halfway.
        match head.method {
            Method::POST => match self.read_frame(&head.headers, body).await {
                Ok(frame) => {
                    tokio::spawn(async move { endpoint.post(head.headers, frame, responder).await })
                }
                Err(refusal) => return *refusal,
            },
            Method::GET | Method::DELETE => tokio::spawn(async move {
                match endpoint.relay_for(&head.headers) {
                    Some(relay) => relay.bodiless(head.method, head.headers, responder).await,
                    None => endpoint.hub.bodiless(head.method, &head.headers, responder).await,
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
        Box::pin(self.hub.post(&headers, frame, responder)).await;
    }

    fn relay_for(&self, headers: &HeaderMap) -> Option<&Relay> {
        self.relay
            .as_ref()
            .filter(|_| !headers.get(mirror::SESSION).is_some_and(|id| self.hub.has_session(id)))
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
