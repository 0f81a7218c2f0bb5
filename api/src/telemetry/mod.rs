//! Logs, metrics and traces, set up one way for the proxy, control and the worker.

mod export;
pub mod log;
pub mod metrics;
mod trace;

pub use trace::{Span, SpanKind, TRACEPARENT, Tracing};
