//! The one way that a request fails.

use std::fmt::Display;

use http::StatusCode;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub(crate) struct Error {
    pub(crate) status: StatusCode,
    pub(crate) code: &'static str,
    /// For a status of 500 or more, this goes to the log and not to the caller.
    pub(crate) message: String,
}

macro_rules! kinds {
    ($($name:ident: $status:ident, $code:literal;)*) => {
        impl Error {$(
            pub(crate) fn $name(message: impl Display) -> Self {
                Self { status: StatusCode::$status, code: $code, message: message.to_string() }
            }
        )*}
    };
}

kinds! {
    bad_request: BAD_REQUEST, "BAD_REQUEST";
    unauthorized: UNAUTHORIZED, "UNAUTHORIZED";
    forbidden: FORBIDDEN, "FORBIDDEN";
    over_quota: FORBIDDEN, "BUDGET_EXCEEDED";
    not_found: NOT_FOUND, "NOT_FOUND";
    wrong_method: METHOD_NOT_ALLOWED, "BAD_REQUEST";
    conflict: CONFLICT, "CONFLICT";
    too_large: PAYLOAD_TOO_LARGE, "PAYLOAD_TOO_LARGE";

    rate_limited: TOO_MANY_REQUESTS, "RATE_LIMITED";
    internal: INTERNAL_SERVER_ERROR, "INTERNAL_ERROR";
    unavailable: SERVICE_UNAVAILABLE, "UNAVAILABLE";
}

impl Error {
    /// What is control's own fault goes to its log instead.
    pub(crate) fn for_caller(self, request_id: &str) -> Self {
        if !self.status.is_server_error() {
            return self;
        }
        crate::logs::error(&format!("{request_id}: {}", self.message));
        Self {
            message: "control could not do this; its log has the cause under this request id"
                .into(),
            ..self
        }
    }

    /// Refuses an update that was made from another version than the current one.
    pub(crate) fn unless_current(expected: Option<u64>, current: u64) -> Result<()> {
        match expected.filter(|expected| *expected != current) {
            Some(stale) => Err(Self::conflict(format!(
                "this was made from version {stale}, and the latest is {current}; read it again"
            ))),
            None => Ok(()),
        }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match &error {
            sqlx::Error::Database(cause) if cause.is_unique_violation() => {
                Self::conflict("that name is taken")
            }
            sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::PoolClosed => {
                Self::unavailable(format!("the database: {error}"))
            }
            _ => Self::internal(format!("the database: {error}")),
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(error)
    }
}

impl From<ferrule_api::id::NoRandomness> for Error {
    fn from(error: ferrule_api::id::NoRandomness) -> Self {
        Self::internal(error)
    }
}

/// Names go into URLs, logs and terminals.
pub(crate) fn checked_name(name: &str) -> Result<&str> {
    use ferrule_engine::text::{NAME_RULE, is_name};
    Some(name)
        .filter(|name| is_name(name) && name.trim() == *name)
        .ok_or_else(|| Error::bad_request(NAME_RULE))
}
