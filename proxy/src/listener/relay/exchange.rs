//! One request from the client, and the gate session that it belongs to.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use hyper::body::Incoming;
use tokio::time::timeout;

use super::{
    FormSessions, MAX_TRACKED_SESSIONS, OldTransport,
    headers::{forwarded, is_per_hop, remove_where},
};
use crate::{
    gate::{Admission, Arrival, Cleared, Inbound, Outcome, Peers, Request, Session},
    listener::respond::{self, Aside, Responder},
    mcp::{Fault, Id, mirror, write},
    transport::{
        Received, bridge, sse,
        upstream::{self, EVENT_STREAM, Events, Upstream, has_type, read_body},
        wire::through_gate,
    },
};

const CANCEL_WAIT: Duration = Duration::from_secs(5);
pub(super) struct Exchange<'a> {
    pub(super) upstream: &'a Upstream,
    pub(super) session: Arc<Session>,
    pub(super) client_headers: &'a HeaderMap,
    pub(super) aside: Aside,
    pub(super) form_sessions: &'a FormSessions,
}

enum Ending {
    Answered(Response<respond::Body>),
    StreamEnded,
    ClientGone,
    TimedOut,
    Failed(Fault),
    OldTransport,
}

impl Exchange<'_> {
    pub(super) async fn post(
        &self,
        frame: Bytes,
        mut responder: Responder,
    ) -> Result<(), OldTransport> {
        let arrival = Arrival::Http { headers: self.client_headers, last_hop: false };
        let admission =
            responder.attend(self.session.admit(frame, arrival, self), &self.aside).await;
        match admission {
            Admission::Forward(cleared) => return self.forward(cleared, responder).await,
            Admission::Answer(answer, status) => {
                responder.finish(respond::json(status, answer)).await
            }
            Admission::Nothing => {}
        }
        Ok(())
    }

    pub(super) async fn bodiless(&self, method: Method, mut responder: Responder) {
        let wait = self.session.gate.limits.call_timeout;
        let response = tokio::select! {
            response = timeout(wait, self.upstream.bodiless(method, forwarded(self.client_headers))) => response,
            () = responder.gone() => return,
        };
        let ending = match response.unwrap_or(Err(Fault::timeout(wait))) {
            Ok(response) => self.pass_on(response, &[], &mut responder, &mut false).await,
            Err(fault) => Ending::Failed(fault),
        };
        match ending {
            Ending::Answered(response) => responder.finish(response).await,
            Ending::Failed(fault) => {
                responder
                    .finish(respond::json(StatusCode::BAD_GATEWAY, fault.response(&Id::Null)))
                    .await
            }
            _ => {}
        }
    }

    async fn forward(
        &self,
        cleared: Cleared,
        mut responder: Responder,
    ) -> Result<(), OldTransport> {
        let (session, requests) = (&self.session, &cleared.requests);
        let mut resumable = false;
        let passed = async {
            let response = tokio::select! {
                biased;
                response = self.upstream.post(&self.upstream.url, || forwarded(self.client_headers), &cleared) => response,
                () = responder.gone() => return Ending::ClientGone,
            };
            match response {
                Ok(response)
                    if cleared.starts_session
                        && Box::pin(self.needs_old_transport(response.status())).await =>
                {
                    Ending::OldTransport
                }
                Ok(response) => {
                    self.pass_on(response, requests, &mut responder, &mut resumable).await
                }
                Err(fault) => Ending::Failed(fault),
            }
        };
        let ending = tokio::select! {
            biased;
            ending = passed => ending,
            () = session.expiry(requests) => Ending::TimedOut,
        };
        let resumable = resumable && self.client_headers.contains_key(mirror::SESSION);
        match ending {
            Ending::Answered(response) => {
                session.abandon(requests, Outcome::Error);
                responder.finish(response).await;
            }
            Ending::StreamEnded | Ending::ClientGone if resumable => session.detach(requests),
            Ending::StreamEnded if !session.awaits(requests) => {}
            Ending::StreamEnded => {
                self.fail(requests, &Fault::lost("the server closed its stream"), responder).await
            }
            // Before 2026-07-28, going away does not cancel.
            Ending::ClientGone if requests.iter().any(|request| request.modern) => {
                _ = session.abandon(requests, Outcome::Cancelled)
            }
            Ending::ClientGone => _ = session.abandon(requests, Outcome::Unknown),
            Ending::Failed(fault) => self.fail(requests, &fault, responder).await,
            Ending::TimedOut => {
                self.fail(requests, &Fault::timeout(session.gate.limits.call_timeout), responder)
                    .await;
                for request in requests.iter().filter(|request| !request.modern) {
                    let _ = timeout(
                        CANCEL_WAIT,
                        Box::pin(self.to_server(Session::cancellation(request, "timed out"))),
                    )
                    .await;
                }
            }
            Ending::OldTransport => return Err(OldTransport(responder)),
        }
        Ok(())
    }

    async fn needs_old_transport(&self, status: StatusCode) -> bool {
        bridge::may_be_old_transport(status)
            && bridge::offers_old_transport(self.upstream, self.limit()).await
    }

    async fn pass_on(
        &self,
        response: Response<Incoming>,
        requests: &[Request],
        responder: &mut Responder,
        resumable: &mut bool,
    ) -> Ending {
        let (head, body) = response.into_parts();
        self.session.note_status(requests, head.status);
        let mut headers = head.headers;
        remove_where(&mut headers, is_per_hop);
        if let Some(id) = headers.get(mirror::SESSION).filter(|_| self.session.client_shows_forms())
        {
            let mut known = self.form_sessions.lock();
            if known.len() >= MAX_TRACKED_SESSIONS {
                known.clear();
            }
            // A copy, as the value keeps the whole read buffer alive.
            known.extend(HeaderValue::from_bytes(id.as_bytes()));
        }
        if head.status.is_success() && has_type(&headers, EVENT_STREAM) {
            responder.headers = headers;
            responder.begin_stream();
            return self
                .pass_events(Events::new(body, self.limit()), requests, responder, resumable)
                .await;
        }
        let body = tokio::select! {
            biased;
            body = read_body(body, self.limit()) => body,
            () = responder.gone() => return Ending::ClientGone,
        };
        let body = match body {
            Ok(Received::Frame(body)) => body,
            Ok(Received::Oversize(_)) => {
                return Ending::Failed(Fault::too_large("The server's answer", self.limit()));
            }
            Err(cause) => return Ending::Failed(Fault::lost(cause)),
        };
        // An error page is no answer, and a client needs it as it is to fall back or sign in.
        let body = match self.session.deliver(body.clone()) {
            Inbound::Deliver(delivery) => delivery.frame,
            Inbound::Consumed | Inbound::Noise
                if head.status.is_success() && !self.session.awaits(requests) =>
            {
                Bytes::new()
            }
            Inbound::Consumed if memchr::memmem::find(&body, b"\"error\"").is_none() => {
                Bytes::new()
            }
            Inbound::Consumed | Inbound::Noise => body,
        };
        if head.status.is_success() && self.session.awaits(requests) {
            return Ending::Failed(Fault::lost(
                "the server's response does not answer the request",
            ));
        }
        Ending::Answered(respond::whole(head.status, headers, body))
    }

    async fn pass_events(
        &self,
        mut events: Events,
        requests: &[Request],
        responder: &mut Responder,
        resumable: &mut bool,
    ) -> Ending {
        let mut list_changes = self.session.gate.list_changes();
        loop {
            for refusal in self.session.take_owed() {
                Box::pin(self.to_server(refusal)).await;
            }
            let event = tokio::select! {
                biased;
                event = events.next() => event,
                Ok(()) = list_changes.changed() => {
                    for notice in self.session.list_change_notices(Some(requests)) {
                        responder.event(sse::message(notice.frame)).await;
                    }
                    continue;
                }
                () = responder.gone() => return Ending::ClientGone,
            };
            let Some(mut event) = event else { return Ending::StreamEnded };
            *resumable |= event.id.is_some();
            let bytes = match event.data.take() {
                None => event.unchanged(None),
                Some(Received::Frame(frame)) if frame.is_empty() => event.unchanged(Some(frame)),
                Some(received) => {
                    let came = if let Received::Frame(frame) = &received {
                        Some(frame.clone())
                    } else {
                        None
                    };
                    let goes = through_gate(&self.session, received).map(|delivery| delivery.frame);
                    let same =
                        |(came, goes): (&Bytes, &Bytes)| std::ptr::eq::<[u8]>(&**came, &**goes);
                    if came.as_ref().zip(goes.as_ref()).is_some_and(same) {
                        event.unchanged(goes)
                    } else {
                        event.with_data(goes)
                    }
                }
            };
            responder.event(bytes).await;
        }
    }

    async fn fail(&self, requests: &[Request], fault: &Fault, mut responder: Responder) {
        let mut answers: Vec<Bytes> =
            self.session.fail(requests, fault).into_iter().map(|delivery| delivery.frame).collect();
        if responder.is_streaming() {
            for answer in answers {
                responder.event(sse::message(answer)).await;
            }
            return;
        }
        let response = match answers.len() {
            0 => respond::json(StatusCode::BAD_GATEWAY, fault.response(&Id::Null)),
            1 => respond::json(fault.status_of_answer(), answers.swap_remove(0)),
            _ => respond::json(fault.status_of_answer(), write::joined(&answers)),
        };
        responder.finish(response).await;
    }

    fn limit(&self) -> usize {
        self.session.gate.limits.max_message_size
    }
}

impl Peers for Exchange<'_> {
    fn to_client(&self, request: Bytes) {
        self.aside.put(request);
    }

    async fn to_server(&self, request: Cleared) {
        let mut headers = forwarded(self.client_headers);
        remove_where(&mut headers, |name| {
            name.as_str().starts_with("mcp-") && name != mirror::SESSION && name != mirror::VERSION
        });
        headers.remove("last-event-id");
        headers.extend(request.headers.clone());
        upstream::add_post_headers(&mut headers);
        let asked = async {
            let response =
                self.upstream.post(&self.upstream.url, || headers.clone(), &request).await?;
            if has_type(response.headers(), EVENT_STREAM) {
                let mut events = Events::new(response.into_body(), self.limit());
                while self.session.awaits(&request.requests)
                    && let Some(event) = events.next().await
                {
                    if let Some(Received::Frame(frame)) = event.data {
                        self.session.deliver(frame);
                    }
                }
            } else if let Ok(Received::Frame(frame)) =
                read_body(response.into_body(), self.limit()).await
            {
                self.session.deliver(frame);
            }
            Ok(())
        };
        let wait = self.session.gate.limits.call_timeout;
        let fault = timeout(wait, asked).await.unwrap_or(Err(Fault::timeout(wait))).err();
        self.session.fail(
            &request.requests,
            &fault.unwrap_or_else(|| Fault::lost("the server did not answer")),
        );
    }
}
