//! Failures that the proxy reports as JSON-RPC errors.

use std::{fmt::Display, time::Duration};

use bytes::Bytes;
use ferrule_engine::{
    json::{self, Invalid},
    redact,
};
use http::StatusCode;

use super::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultKind {
    NotJson,
    Invalid,
    InvalidParams,
    HeaderMismatch,
    OverLimit,
    Busy,
    /// The request never left, so it did not run.
    Unreachable,
    /// The request left and no usable answer came, so it may have run.
    Lost,
    Timeout,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub(crate) kind: FaultKind,
    pub(crate) message: String,
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn invalid(why: impl Display) -> Self {
        Self::new(FaultKind::Invalid, format!("Ferrule refused this message: {why}."))
    }

    pub(crate) fn too_large(what: &str, limit: usize) -> Self {
        let limit = match limit % (1 << 20) {
            0 => format!("{} MiB ({limit} bytes)", limit >> 20),
            _ => format!("{limit} bytes"),
        };
        let mend = "Ask for less at once, or raise --max-message-size.";
        Self::new(
            FaultKind::OverLimit,
            format!("{what} is over Ferrule's limit of {limit}. {mend}"),
        )
    }

    pub(crate) fn unreachable(why: impl Display) -> Self {
        let message =
            format!("Ferrule could not reach the server: {why}. The request was not sent.");
        Self::new(FaultKind::Unreachable, message)
    }

    pub(crate) fn endless_list() -> Self {
        Self::unreachable(format!("its list has more than {} pages", super::MAX_PAGES))
    }

    pub(crate) fn lost(why: impl Display) -> Self {
        let message = format!(
            "Ferrule got no answer: {why}. The request may have run, and was not repeated."
        );
        Self::new(FaultKind::Lost, message)
    }

    pub(crate) fn timeout(after: Duration) -> Self {
        let why = format!("the server was silent for {after:?} (--call-timeout)");
        Self { kind: FaultKind::Timeout, ..Self::lost(why) }
    }

    /// The message without what it says of the request.
    pub(crate) fn cause(&self) -> &str {
        let cause = self.message.split_once(": ").map_or(&*self.message, |(_, cause)| cause);
        cause.rsplit_once(". The request").map_or(cause, |(cause, _)| cause)
    }

    /// The proxy's own codes lie outside the range that JSON-RPC and MCP reserve.
    pub(crate) fn code(&self) -> i64 {
        match self.kind {
            FaultKind::NotJson => -32700,
            FaultKind::Invalid => -32600,
            FaultKind::InvalidParams => -32602,
            FaultKind::HeaderMismatch => -32020,
            FaultKind::OverLimit => -31001,
            FaultKind::Busy => -31002,
            FaultKind::Unreachable => -31003,
            FaultKind::Lost => -31004,
            FaultKind::Timeout => -31005,
        }
    }

    pub(crate) fn status(&self) -> StatusCode {
        match self.kind {
            FaultKind::NotJson
            | FaultKind::Invalid
            | FaultKind::InvalidParams
            | FaultKind::HeaderMismatch => StatusCode::BAD_REQUEST,
            FaultKind::OverLimit => StatusCode::PAYLOAD_TOO_LARGE,
            FaultKind::Busy => StatusCode::SERVICE_UNAVAILABLE,
            FaultKind::Unreachable => StatusCode::BAD_GATEWAY,
            // Clients and load balancers retry a 5xx, and these requests may have run.
            FaultKind::Lost | FaultKind::Timeout => StatusCode::OK,
        }
    }

    /// When the fault is in the server's answer, not in the request.
    pub(crate) fn status_of_answer(&self) -> StatusCode {
        if self.kind == FaultKind::OverLimit { StatusCode::OK } else { self.status() }
    }

    pub(crate) fn response(&self, id: &Id) -> Bytes {
        let (id, code) = (id.to_json(), self.code());
        let message = json::quote(&redact::text(&self.message));
        format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{{"code":{code},"message":{message}}}}}"#)
            .into()
    }
}

impl From<Invalid> for Fault {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::Encoding | Invalid::Syntax(_) => {
                Self { kind: FaultKind::NotJson, ..Self::invalid(invalid) }
            }
            Invalid::TooDeep(_) => Self {
                kind: FaultKind::OverLimit,
                ..Self::invalid(format!("{invalid} (--max-depth)"))
            },
            Invalid::RepeatedKey(_) => Self::invalid(invalid),
        }
    }
}
