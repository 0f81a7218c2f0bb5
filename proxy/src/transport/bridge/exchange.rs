//! One POST and what comes of it.

use std::sync::Arc;

use bytes::Bytes;
use ferrule_engine::{
    json::{Json, Strictness},
    redact, text,
};
use http::{Response, StatusCode};
use hyper::body::Incoming;

use super::{Bridge, old_transport::may_be_old_transport};
use crate::{
    gate::Cleared,
    log::note,
    mcp::{Fault, FaultKind, mirror},
    transport::{
        Received,
        upstream::{EVENT_STREAM, has_type, read_body},
    },
};

enum Attempt {
    Done,
    Rejected(StatusCode, Bytes),
}

impl Bridge {
    /// However this ends, every request in the frame gets an answer.
    pub(super) async fn exchange(self: &Arc<Self>, cleared: Cleared) {
        // An answer to the server may be what an open request waits for, so it never queues.
        let _connection = match cleared.requests.is_empty() {
            true => None,
            false => self.connections.acquire().await.ok(),
        };
        if let Err(fault) = self.convey(&cleared).await {
            if cleared.requests.is_empty() {
                note!("{}", fault.message);
            }
            self.inlet.fail(&cleared.requests, &fault).await;
        }
    }

    async fn convey(self: &Arc<Self>, cleared: &Cleared) -> Result<(), Fault> {
        if cleared.starts_session {
            return self.initialize(cleared).await;
        }
        self.renew_if_lost().await?;
        let session_id = self.state.lock().session_id.clone();
        let mut attempt = self.attempt(cleared).await?;
        // A server that does not know the session has not run the request, so this one case is
        // safe to send again. The specification says 404; many servers say 400.
        if let Attempt::Rejected(status, body) = &attempt
            && session_id.is_some()
            && means_unknown_session(*status, body)
        {
            {
                let mut state = self.state.lock();
                state.session_lost |= state.session_id == session_id;
            }
            if cleared.requests.is_empty() {
                return Ok(());
            }
            self.renew_if_lost().await?;
            attempt = self.attempt(cleared).await?;
        }
        self.conclude(cleared, attempt).await
    }

    async fn initialize(self: &Arc<Self>, cleared: &Cleared) -> Result<(), Fault> {
        self.state.lock().old_endpoint = None;
        let mut attempt = self.attempt(cleared).await?;
        if let Attempt::Rejected(status, _) = attempt
            && may_be_old_transport(status)
            && self.connect_old_transport().await
        {
            attempt = self.attempt(cleared).await?;
        }
        self.conclude(cleared, attempt).await
    }

    pub(super) async fn renew_if_lost(self: &Arc<Self>) -> Result<(), Fault> {
        let _turn = self.renewing.lock().await;
        if !self.state.lock().session_lost {
            return Ok(());
        }
        let Some((initialize, answer, initialized)) = self.inlet.session.greet_again() else {
            return Ok(());
        };
        let renew = async {
            self.initialize(&initialize).await?;
            answer.await.map_err(|_| Fault::lost("the session ended"))??;
            self.attempt(&initialized).await
        };
        let renewed = renew.await;
        self.state.lock().session_lost = renewed.is_err();
        renewed.map(drop).map_err(|fault| {
            self.inlet.session.fail(&initialize.requests, &fault);
            match fault.kind {
                FaultKind::Unreachable => fault,
                _ => Fault::unreachable("it lost the session and did not accept a new one"),
            }
        })
    }

    async fn attempt(self: &Arc<Self>, cleared: &Cleared) -> Result<Attempt, Fault> {
        let old_endpoint = self.state.lock().old_endpoint.clone();
        let url = old_endpoint.as_ref().unwrap_or(&self.upstream.url);
        let response = self.upstream.post(url, || self.post_headers(cleared), cleared).await?;
        let status = response.status();
        if !status.is_success() {
            return Ok(match read_body(response.into_body(), self.limit()).await {
                Ok(Received::Frame(body)) => Attempt::Rejected(status, body),
                _ => Attempt::Rejected(status, Bytes::new()),
            });
        }
        if cleared.starts_session {
            self.state.lock().session_id = response.headers().get(mirror::SESSION).cloned();
        }
        if old_endpoint.is_some() {
            // The answer comes on the standing stream. Reading this frees the connection.
            let _ = read_body(response.into_body(), self.limit()).await;
            return Ok(Attempt::Done);
        }
        if cleared.completes_handshake {
            self.open_standing_stream();
        }
        self.read_answer(cleared, response).await.map(|()| Attempt::Done)
    }

    async fn read_answer(
        &self,
        cleared: &Cleared,
        response: Response<Incoming>,
    ) -> Result<(), Fault> {
        if has_type(response.headers(), EVENT_STREAM) {
            self.follow_answer_stream(&cleared.requests, response.into_body()).await;
        } else {
            match read_body(response.into_body(), self.limit()).await.map_err(Fault::lost)? {
                Received::Oversize(_) => {
                    return Err(Fault::too_large("The server's answer", self.limit()));
                }
                Received::Frame(frame) if frame.is_empty() || cleared.requests.is_empty() => {}
                frame => self.inlet.receive(frame).await,
            }
        }
        match self.inlet.session.awaits(&cleared.requests) {
            true => Err(Fault::lost("the server ended its response without an answer")),
            false => Ok(()),
        }
    }

    /// A client on stdio sees no status, so the server's own error is given the request's id.
    async fn conclude(&self, cleared: &Cleared, attempt: Attempt) -> Result<(), Fault> {
        let Attempt::Rejected(status, body) = attempt else { return Ok(()) };
        self.inlet.session.note_status(&cleared.requests, status);
        let error = Json::parse(&body, Strictness::LENIENT).ok().and_then(|body| body.get("error"));
        let Some(error) =
            error.filter(|error| error.get("code").is_some() && !cleared.requests.is_empty())
        else {
            let body = String::from_utf8_lossy(&body);
            let mend = match status {
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                    "; sign in with `ferrule login`, or give its credential with --header-env or --header-file"
                }
                _ => "",
            };
            return Err(Fault::lost(format!(
                "the server said HTTP {status} {:?}{mend}",
                text::prefix(&redact::text(&body), 200)
            )));
        };
        for request in &cleared.requests {
            let answer = format!(
                r#"{{"jsonrpc":"2.0","id":{},"error":{}}}"#,
                request.id.to_json(),
                error.text()
            );
            self.inlet.receive(Received::Frame(answer.into())).await;
        }
        Ok(())
    }
}

pub(super) fn means_unknown_session(status: StatusCode, body: &[u8]) -> bool {
    let body = String::from_utf8_lossy(body).to_lowercase();
    match status {
        StatusCode::NOT_FOUND => !body.contains("-32601"),
        StatusCode::BAD_REQUEST => {
            let about_session = [
                "session id",
                "session not found",
                "not initialized",
                "unknown session",
                "invalid session",
            ];
            about_session.iter().any(|words| body.contains(words))
        }
        _ => false,
    }
}
