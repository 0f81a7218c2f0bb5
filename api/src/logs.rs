//! What one replica of control has logged lately.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Info,
    Warning,
    Error,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LogLine {
    pub time: Timestamp,
    pub level: LogLevel,
    /// Redacted.
    pub message: String,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LogFilter {
    pub level: Option<LogLevel>,
    /// Text in the message, in any case.
    pub search: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Logs {
    /// The newest first.
    pub lines: Vec<LogLine>,
}
