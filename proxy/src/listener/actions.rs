//! Serving `/v1/gate/decide` and `/v1/actions`, as control does.

use std::sync::Arc;

use ferrule_api::{
    ErrorBody, ErrorDetail,
    actions::{MAX_BODY_MIB, Wait},
};
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Listener, read_json,
    respond::{self, Body},
};
use crate::gate::Trouble;

pub(super) fn is_about_them(path: &str) -> bool {
    matches!(path.split('/').nth(2), Some("gate" | "actions"))
}

impl Listener {
    pub(super) async fn handle_action(
        self: &Arc<Self>,
        request: Request<Incoming>,
    ) -> Response<Body> {
        // A task of its own, so that a caller who hangs up cannot cut a change off between its steps.
        let listener = self.clone();
        let answer = tokio::spawn(async move { listener.answer_action(request).await }).await;
        let answer = answer
            .unwrap_or_else(|why| Err(Trouble(StatusCode::SERVICE_UNAVAILABLE, why.to_string())));
        answer.unwrap_or_else(|Trouble(status, message)| {
            let code = match status {
                StatusCode::FORBIDDEN => "FORBIDDEN",
                StatusCode::NOT_FOUND => "NOT_FOUND",
                StatusCode::CONFLICT => "CONFLICT",
                StatusCode::PAYLOAD_TOO_LARGE => "PAYLOAD_TOO_LARGE",
                StatusCode::TOO_MANY_REQUESTS => "RATE_LIMITED",
                StatusCode::SERVICE_UNAVAILABLE => "UNAVAILABLE",
                _ => "BAD_REQUEST",
            };
            let request_id = ferrule_api::id::new("req").unwrap_or_default();
            json(
                status,
                &ErrorBody { error: ErrorDetail { code: code.into(), message, request_id } },
            )
        })
    }

    async fn answer_action(&self, request: Request<Incoming>) -> Result<Response<Body>, Trouble> {
        let ((head, body), actions) = (request.into_parts(), &self.actions);
        let body = read_json(&head.headers, body, MAX_BODY_MIB << 20)
            .await
            .map_err(|(status, why)| Trouble(status, why))?;
        let path: Vec<&str> = head.uri.path().split('/').skip(2).collect();
        Ok(match (head.method, path.as_slice()) {
            (Method::OPTIONS, _) => respond::empty(StatusCode::NO_CONTENT),
            (Method::POST, ["gate", "decide"]) => {
                json(StatusCode::OK, &actions.decide(&read(&body)?).await?)
            }
            (Method::POST, ["actions"]) => {
                json(StatusCode::CREATED, &actions.submit(read(&body)?, &head.headers).await?)
            }
            (Method::GET, ["actions", id]) => {
                let wait: Wait = serde_urlencoded::from_str(head.uri.query().unwrap_or_default())
                    .map_err(|_| {
                    Trouble(
                        StatusCode::BAD_REQUEST,
                        "the only query is `wait_seconds`, a whole number".into(),
                    )
                })?;
                json(StatusCode::OK, &actions.get(id, wait.duration()).await?)
            }
            (Method::POST, ["actions", id, "start"]) => {
                let start = if body.is_empty() { Default::default() } else { read(&body)? };
                json(StatusCode::OK, &actions.start(id, &start, &head.headers).await?)
            }
            (Method::POST, ["actions", id, "result"]) => {
                json(StatusCode::OK, &actions.finish(id, &read(&body)?).await?)
            }
            _ => {
                let why = "a proxy serves POST /v1/gate/decide, /v1/actions, /v1/actions/ID/start and /v1/actions/ID/result, and GET /v1/actions/ID; it takes no approvals";
                return Err(Trouble(StatusCode::NOT_FOUND, why.into()));
            }
        })
    }
}

fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Trouble> {
    ferrule_api::read_strictly(body).map_err(|why| Trouble(StatusCode::BAD_REQUEST, why))
}

fn json(status: StatusCode, answer: &impl Serialize) -> Response<Body> {
    respond::json(status, serde_json::to_vec(answer).unwrap_or_default().into())
}
