//! One request to a model, from the gate's decision to its settlement.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use ferrule_engine::{ModelCall, Usage};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{
    Api, Models, Refusal, Reply, meter::Meter, request::ModelRequest, stream::Assembly, turns,
};
use crate::{
    gate::{Cleared, Gate, Outcome},
    mcp::{Fault, FaultKind},
    transport::{
        Received,
        upstream::{EVENT_STREAM, Events, JSON, has_type, read_body},
    },
};

/// Names the proxy on its requests, so that it knows one that comes back to it.
const VIA: HeaderName = HeaderName::from_static("x-ferrule-via");
const SENT_HEADERS: [&str; 7] = [
    "anthropic-version",
    "anthropic-beta",
    "openai-beta",
    "user-agent",
    "accept",
    "http-referer",
    "x-title",
];
const RETURNED_HEADERS: [&str; 7] = [
    "content-type",
    "request-id",
    "x-request-id",
    "retry-after",
    "x-should-retry",
    "anthropic-ratelimit-",
    "x-ratelimit-",
];

pub(crate) struct Asking<'a> {
    pub(crate) models: &'a Arc<Models>,
    pub(crate) gate: &'a Arc<Gate>,
    pub(crate) api: Api,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) query: Option<&'a str>,
    pub(crate) body: Bytes,
}

pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// `None` for a stream, which [`Answer::next_event`] reads.
    pub(crate) body: Option<Bytes>,
    events: Option<(Events, Assembly)>,
    meter: Meter,
}

impl Asking<'_> {
    pub(crate) async fn send(self) -> Result<Answer, Refusal> {
        let (cleared, mut meter) = self.decide().await?;
        let limits = self.gate.limits;
        let response = self.post(self.api.path(), &cleared).await.inspect_err(|refusal| {
            if refusal.status == StatusCode::BAD_GATEWAY {
                meter.settle(Outcome::NotSent, Usage::default(), false);
            }
        })?;
        let (status, headers) = (response.status(), returned(response.headers()));
        if status.is_success() && has_type(&headers, EVENT_STREAM) {
            let events = Events::new(response.into_body(), limits.max_message_size);
            return Ok(Answer {
                status,
                headers,
                body: None,
                events: Some((events, Assembly::new(self.api, limits.max_message_size))),
                meter,
            });
        }
        if !status.is_success() {
            meter.settle(Outcome::Error, Usage::default(), false);
        }
        let body = self.read(response).await?;
        if status.is_success() {
            meter.settle_on(&serde_json::from_slice(&body).unwrap_or_default(), true, None);
        }
        Ok(Answer { status, headers, body: Some(body), events: None, meter })
    }

    /// Counting costs nothing, so only the model is checked.
    pub(crate) async fn count_tokens(self) -> Result<(StatusCode, HeaderMap, Bytes), Refusal> {
        let request = self.view()?;
        let cleared =
            self.gate.clear_count(&request.model, &request.hosted_tools(), self.body.clone());
        let cleared = cleared.ok_or_else(|| {
            Refusal::new(
                StatusCode::FORBIDDEN,
                "The policy does not allow this model, or one of the provider's own tools.",
            )
        })?;
        let response = self.post("/messages/count_tokens", &cleared).await?;
        Ok((response.status(), returned(response.headers()), self.read(response).await?))
    }

    fn view(&self) -> Result<ModelRequest<'_>, Refusal> {
        if self.headers.get(VIA).is_some_and(|via| via == self.gate.stream_id()) {
            return Err(Refusal::invalid(
                "the provider's base URL leads back to this proxy; give the proxy's URL to the agent only",
            ));
        }
        self.models.endpoint(self.api.provider()).upstream()?;
        ModelRequest::read(self.api, &self.body, self.gate.limits.max_depth).inspect_err(
            |refusal| {
                self.gate.record_unreadable(&Fault::new(FaultKind::Invalid, &refusal.message))
            },
        )
    }

    async fn decide(&self) -> Result<(Cleared, Meter), Refusal> {
        let (request, provider) = (self.view()?, self.models.endpoint(self.api.provider()).name);
        let priced_as = &request.priced_as();
        let (price, stored) = (
            self.models.prices.of(priced_as),
            request.previous_response().map(|id| self.models.size_of(&id)),
        );
        let call = ModelCall {
            model: &request.model,
            priced_as,
            request: ferrule_engine::Digest::of(&[self.api.path().as_bytes(), &self.body]),
            hosted_tools: &request.hosted_tools(),
            input: request.input(stored.flatten().unwrap_or(0)),
            has_unseen_input: stored == Some(None) || request.has_unseen_input(),
            output: request.output(price),
            answers: request.answers,
            price,
        };
        let about = json!({"api": self.api.path(), "stream": request.is_streamed(), "bytes": self.body.len()});
        let (ticket, cleared) = self
            .gate
            .admit_model(provider, &call, self.headers, about, |limit| {
                request.to_send(&self.body, limit)
            })
            .await?;
        let meter = Meter {
            models: self.models.clone(),
            gate: self.gate.clone(),
            api: self.api,
            seq: ticket.seq,
            was_limited: ticket.output_limit().is_some_and(|limit| limit < *call.output.end()),
            ticket: Some(ticket),
            price,
            estimated_input: call.input,
            turns: turns::before(request.whole),
            hides_usage: request.must_ask_for_usage(),
            used: Usage::default(),
            reply: None,
            error: None,
        };
        Ok((cleared, meter))
    }

    /// The status of the error is 502 only if nothing was sent.
    async fn post(&self, path: &str, cleared: &Cleared) -> Result<Response<Incoming>, Refusal> {
        let upstream = self.models.endpoint(self.api.provider()).upstream()?;
        let query: Vec<&str> = upstream.url.query().into_iter().chain(self.query).collect();
        let url = format!(
            "{}{path}{}{}",
            upstream.url.path(),
            if query.is_empty() { "" } else { "?" },
            query.join("&")
        );
        let url = url.parse().map_err(|_| {
            Refusal::new(StatusCode::BAD_GATEWAY, "The request's query cannot be passed on.")
        })?;
        let headers = || {
            let sent =
                self.headers.iter().filter(|(name, _)| SENT_HEADERS.contains(&name.as_str()));
            let mut headers: HeaderMap =
                sent.map(|(name, value)| (name.clone(), value.clone())).collect();
            headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(JSON));
            headers.extend(HeaderValue::try_from(self.gate.stream_id()).map(|id| (VIA, id)));
            if self.api == Api::Messages {
                headers
                    .entry("anthropic-version")
                    .or_insert(HeaderValue::from_static("2023-06-01"));
            }
            headers
        };
        let wait = self.gate.limits.model_timeout;
        timeout(wait, upstream.post(&url, headers, cleared))
            .await
            .map_err(|_| silent(wait))?
            .map_err(|fault| {
                let status = if fault.kind == FaultKind::Unreachable {
                    StatusCode::BAD_GATEWAY
                } else {
                    StatusCode::GATEWAY_TIMEOUT
                };
                Refusal::new(status, fault.message.replace("the server", "the model's provider"))
            })
    }

    async fn read(&self, response: Response<Incoming>) -> Result<Bytes, Refusal> {
        let (limits, is_success) = (self.gate.limits, response.status().is_success());
        match timeout(
            limits.model_timeout,
            read_body(response.into_body(), limits.max_message_size),
        )
        .await
        {
            Ok(Ok(Received::Frame(body))) if is_success => Ok(body),
            Ok(Ok(Received::Frame(error))) => {
                Ok(self.models.endpoint(self.api.provider()).without_key(error))
            }
            Ok(Ok(Received::Oversize(_))) => Err(Refusal::new(
                StatusCode::FAILED_DEPENDENCY,
                Fault::too_large("The model's answer", limits.max_message_size).message,
            )),
            Ok(Err(cause)) => {
                Err(Refusal::new(StatusCode::GATEWAY_TIMEOUT, Fault::lost(cause).message))
            }
            Err(_) => Err(silent(limits.model_timeout)),
        }
    }
}

fn silent(wait: Duration) -> Refusal {
    Refusal::new(
        StatusCode::GATEWAY_TIMEOUT,
        format!("The model's provider was silent for {wait:?} (--model-timeout)."),
    )
}

fn returned(headers: &HeaderMap) -> HeaderMap {
    let kept = headers
        .iter()
        .filter(|(name, _)| RETURNED_HEADERS.iter().any(|start| name.as_str().starts_with(start)));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

impl Answer {
    /// The next event as it came. The call is settled before its last event is handed over.
    pub(crate) async fn next_event(&mut self) -> Option<Bytes> {
        loop {
            let (events, assembly) = self.events.as_mut()?;
            let event =
                timeout(self.meter.gate.limits.model_timeout, events.next()).await.ok().flatten();
            let data = match event.as_ref().map(|event| &event.data) {
                Some(None) => None,
                Some(Some(Received::Frame(data))) => Some(data.clone()),
                None | Some(Some(Received::Oversize(_))) => {
                    assembly.close();
                    let is_explained = assembly.is_whole || assembly.error.is_some();
                    self.end_stream(Outcome::Unknown);
                    return (!is_explained).then(|| {
                        self.meter
                            .api
                            .error_event("The provider's stream broke off before its end.")
                    });
                }
            };
            let is_only_usage = data.as_ref().is_some_and(|data| assembly.take(data));
            if assembly.is_whole {
                self.meter.settle_stream(assembly, Outcome::Ok);
            }
            if !(is_only_usage && self.meter.hides_usage) {
                return event.map(|event| event.unchanged(data));
            }
        }
    }

    fn end_stream(&mut self, if_broken: Outcome) {
        if let Some((_, mut assembly)) = self.events.take() {
            self.meter.settle_stream(&mut assembly, if_broken);
        }
    }

    /// That of an error in its stream, if there was one that names any.
    pub(crate) fn final_status(&self) -> StatusCode {
        self.meter.error.as_ref().and_then(|error| error.status).unwrap_or(self.status)
    }

    /// Whether a budget left the model less to write than was asked for.
    pub(crate) fn was_limited(&self) -> bool {
        self.meter.was_limited
    }

    /// Reads it to its end. With the reply come its record's number and what it used.
    pub(crate) async fn reply(
        &mut self,
        hear: impl Fn(&str),
    ) -> Result<(Reply, u64, Usage), String> {
        while self.next_event().await.is_some() {
            self.events
                .iter_mut()
                .for_each(|(_, assembly)| hear(&std::mem::take(&mut assembly.new_text)));
        }
        let error = || {
            let body = self.body.as_deref().unwrap_or(b"the stream broke off before its end");
            let json: Value = serde_json::from_slice(body).unwrap_or_default();
            let named = self
                .meter
                .error
                .as_ref()
                .map(|error| error.message.as_str())
                .or(json.pointer("/error/message").and_then(Value::as_str));
            named.map_or_else(|| String::from_utf8_lossy(body).into_owned(), String::from)
        };
        self.meter
            .reply
            .clone()
            .map(|reply| (reply, self.meter.seq, self.meter.used))
            .ok_or_else(error)
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.end_stream(Outcome::Cancelled);
    }
}
