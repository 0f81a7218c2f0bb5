//! Serving the model APIs under `/v1`.

use std::sync::Arc;

use ferrule_api::signals::SPAN_ROLE_HEADER;
use http::{Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use serde_json::json;

use super::{
    Listener, read_json,
    respond::{self, Body, Responder},
};
use crate::gate::in_role;
use crate::model::{Answer, Api, Asking, Refusal};

const COUNT_TOKENS: &str = "/messages/count_tokens";

impl Listener {
    /// A client that hangs up drops this, and with it the request to the provider.
    pub(super) async fn handle_model(
        self: &Arc<Self>,
        request: Request<Incoming>,
    ) -> Response<Body> {
        let answer = Box::pin(self.answer_model(request)).await;
        answer.unwrap_or_else(|refusal| {
            respond::whole(refusal.status, refusal.headers(), refusal.json().to_string().into())
        })
    }

    async fn answer_model(&self, request: Request<Incoming>) -> Result<Response<Body>, Refusal> {
        let (head, body) = request.into_parts();
        let path = head.uri.path().strip_prefix("/v1").unwrap_or_default();
        let api = match (&head.method, Api::at(path)) {
            (&Method::OPTIONS, _) => return Ok(respond::empty(StatusCode::NO_CONTENT)),
            (&Method::GET, _) if path == "/models" => return Ok(self.list_models()),
            (&Method::POST, Some(api)) => api,
            (&Method::POST, _) if path == COUNT_TOKENS => Api::Messages,
            _ => {
                return Err(Refusal::new(
                    StatusCode::NOT_FOUND,
                    "Ferrule serves POST /v1/messages, /v1/chat/completions and /v1/responses, and GET /v1/models.",
                ));
            }
        };
        let body = read_json(&head.headers, body, self.gate.limits.max_message_size)
            .await
            .map_err(|(status, why)| Refusal::new(status, why))?;
        let asking = Asking {
            models: &self.models,
            gate: &self.gate,
            api,
            headers: &head.headers,
            query: head.uri.query(),
            body,
        };
        if path == COUNT_TOKENS {
            return asking
                .count_tokens()
                .await
                .map(|(status, headers, body)| respond::whole(status, headers, body));
        }
        let named = head
            .headers
            .get(SPAN_ROLE_HEADER)
            .map(|role| serde_json::from_value(json!(role.to_str().ok())));
        let role = named.transpose().map_err(|_| {
            Refusal::new(StatusCode::BAD_REQUEST, "A span role is primary, retry, judge, guardrail, escalation, revalidation or monitor.")
        })?;
        let mut answer = in_role(role.unwrap_or_default(), asking.send()).await?;
        let mut headers = std::mem::take(&mut answer.headers);
        if let Some(body) = answer.body.take() {
            return Ok(respond::whole(answer.status, headers, body));
        }
        let (mut responder, response) = Responder::new(self.gate.limits.keep_alive);
        headers.remove(header::CONTENT_TYPE);
        responder.headers = headers;
        responder.begin_stream();
        tokio::spawn(pass_events(answer, responder));
        Ok(response.await.unwrap_or_else(|_| respond::empty(StatusCode::BAD_GATEWAY)))
    }

    /// With the fields that either provider's clients expect.
    fn list_models(&self) -> Response<Body> {
        let names = self.gate.named_models();
        let model = |id: &String| json!({"id": id, "object": "model", "created": 0, "owned_by": "ferrule", "type": "model", "display_name": id, "created_at": "1970-01-01T00:00:00Z"});
        let list = json!({"object": "list", "data": names.iter().map(model).collect::<Vec<_>>(), "has_more": false, "first_id": names.first(), "last_id": names.last()});
        respond::json(StatusCode::OK, list.to_string().into())
    }
}

async fn pass_events(mut answer: Answer, mut responder: Responder) {
    loop {
        let event = tokio::select! {
            event = answer.next_event() => event,
            () = responder.gone() => None,
        };
        let Some(event) = event else { return };
        responder.event(event).await;
    }
}
