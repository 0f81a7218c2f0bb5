//! The three APIs, and errors in the shape that each one's clients read.

use bytes::Bytes;
use ferrule_engine::{Decision, Provider, Reason, redact};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Api {
    Messages,
    Chat,
    Responses,
}

impl Api {
    pub(crate) fn at(path: &str) -> Option<Self> {
        [Self::Messages, Self::Chat, Self::Responses].into_iter().find(|api| api.path() == path)
    }

    /// After `/v1`.
    pub(crate) fn path(self) -> &'static str {
        match self {
            Self::Messages => "/messages",
            Self::Chat => "/chat/completions",
            Self::Responses => "/responses",
        }
    }

    pub(crate) fn provider(self) -> Provider {
        if self == Self::Messages { Provider::Anthropic } else { Provider::Openai }
    }

    /// For a stream that broke off, so that its reader does not take it for whole.
    pub(super) fn error_event(self, message: &str) -> Bytes {
        let mut error = Refusal::new(StatusCode::BAD_GATEWAY, message).json();
        if let Some(event) = error.as_object_mut().filter(|_| self == Self::Responses) {
            event.extend([
                ("code".into(), "server_error".into()),
                ("message".into(), message.into()),
            ]);
        }
        format!("{}data: {error}\n\n", if self == Self::Chat { "" } else { "event: error\n" })
            .into()
    }
}

/// An answer that the proxy gives in the provider's place.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) status: StatusCode,
    pub(crate) message: String,
    pub(crate) decision: Option<Box<Decision>>,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), decision: None }
    }

    pub(super) fn invalid(why: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, format!("Ferrule refused this request: {why}."))
    }

    /// One body that the clients of all three APIs can read.
    pub(crate) fn json(&self) -> Value {
        let kind = match self.status.as_u16() {
            401 => "authentication_error",
            403 => "permission_error",
            404 => "not_found_error",
            413 => "request_too_large",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        };
        let code = self.decision.as_ref().map(|decision| decision.reason_code);
        let error = json!({"type": kind, "message": redact::text(&self.message), "code": code, "param": null});
        json!({"type": "error", "error": error, "dev.ferrule/decision": self.decision})
    }

    pub(crate) fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::from_iter([(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/json"),
        )]);
        if self.status == StatusCode::TOO_MANY_REQUESTS {
            let named = self
                .message
                .split_once("Wait ")
                .and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
            headers.insert(header::RETRY_AFTER, named.unwrap_or(5_u64).into());
        }
        headers
    }
}

impl From<Box<Decision>> for Refusal {
    /// The official clients try again after a 429 or a 5xx, and not after a 403.
    fn from(decision: Box<Decision>) -> Self {
        let status = match decision.reason_code {
            _ if decision.lacks_only_a_slice() => StatusCode::SERVICE_UNAVAILABLE,
            Reason::JournalUnavailable | Reason::StateUnavailable | Reason::PolicyUnavailable => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            // Of the Airlock, only the limit on the speed of spending refuses a model call.
            Reason::RateLimited | Reason::Airlock => StatusCode::TOO_MANY_REQUESTS,
            _ => StatusCode::FORBIDDEN,
        };
        Self { status, message: decision.message.clone(), decision: Some(decision) }
    }
}
