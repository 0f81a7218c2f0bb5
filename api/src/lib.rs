//! The types of the control API, and its one client. Their doc comments are the descriptions in
//! the OpenAPI document. The little else that the proxy and control both need is here too.

pub mod access;
pub mod actions;
pub mod approvals;
pub mod audit;
mod client;
mod credential;
pub mod definitions;
pub mod evals;
mod files;
pub mod home;
pub mod http;
pub mod id;
pub mod jobs;
pub mod logs;
pub mod os;
mod page;
pub mod records;
pub mod registry;
pub mod replay;
pub mod runs;
pub mod seal;
pub mod security;
pub mod sidecar;

pub mod signals;
pub mod signing;
pub mod telemetry;
pub mod tenants;
pub mod usage;
pub mod webhooks;
pub mod workflows;

pub use client::{Client, Error, Lines};
pub use credential::{AGENT_HEADER, service_account_in};
pub use files::{document_bytes, text_in};
pub use home::Home;
pub use page::{Listed, Page, Paging};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The `method` of the journal records of a call to a model.
pub const MODEL_METHOD: &str = "model";

/// JSON kept as it was written, so that no number is rounded.
pub type Raw = Box<serde_json::value::RawValue>;

/// The body of every response with an error status.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ErrorBody {
    pub error: ErrorDetail,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ErrorDetail {
    /// `BAD_REQUEST`, `UNAUTHORIZED`, `FORBIDDEN`, `NOT_FOUND`, `CONFLICT`,
    /// `RATE_LIMITED`, `BUDGET_EXCEEDED`, `PAYLOAD_TOO_LARGE`, `UNAVAILABLE` or `INTERNAL_ERROR`.
    pub code: String,
    pub message: String,
    pub request_id: String,
}

/// A request's body, if it can be read one way only. An error holds no secret.
pub fn read_strictly<T: serde::de::DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    use ferrule_engine::{
        json::{Json, Strictness},
        redact,
    };
    Json::parse(body, Strictness::STRICT)
        .map_err(|why| format!("the body cannot be read: {why}"))?;
    serde_json::from_slice(body).map_err(|why| redact::text(&why.to_string()).into())
}

/// Milliseconds since 1970.
pub fn now() -> ferrule_engine::Millis {
    jiff::Timestamp::now().as_millisecond().max(0).unsigned_abs()
}

/// A whole number of cents is written as an integer, which any decoder takes.
fn cents<S: serde::Serializer>(cents: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    if cents.fract() == 0.0 {
        serializer.serialize_u64(*cents as u64)
    } else {
        serializer.serialize_f64(*cents)
    }
}
