//! Spans. With no OTLP endpoint set, a span is nothing and costs one load.

use std::{collections::HashMap, env, sync::OnceLock, time::Duration};

pub use opentelemetry::trace::SpanKind;
use opentelemetry::{
    Context, KeyValue, Value,
    propagation::TextMapPropagator,
    trace::{Span as _, SpanBuilder, Status, TracerProvider},
};
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{SdkTracer, SdkTracerProvider},
};

use super::export::Exporter;
use crate::logs::LogLevel;

/// As a header, and in MCP's `_meta`.
pub const TRACEPARENT: &str = "traceparent";
const FLUSH_WAIT: Duration = Duration::from_secs(1);

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// Dropping it sends the spans that are left.
pub struct Tracing(Option<SdkTracerProvider>);

impl Tracing {
    /// From the `OTEL_*` variables. Those are often set for a whole cluster, so bad ones only warn.
    pub fn start(service: &'static str) -> Self {
        let warn = |why: &String| {
            super::log::write(LogLevel::Warning, &format!("ferrule: no spans are sent: {why}"))
        };
        let Ok(Some(exporter)) = Exporter::from_environment().inspect_err(warn) else {
            return Self(None);
        };
        let mut resource = Resource::builder()
            .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
        if env::var("OTEL_SERVICE_NAME").unwrap_or_default().is_empty()
            && !env::var("OTEL_RESOURCE_ATTRIBUTES").unwrap_or_default().contains("service.name=")
        {
            resource = resource.with_service_name(service);
        }
        let provider = SdkTracerProvider::builder()
            .with_resource(resource.build())
            .with_batch_exporter(exporter)
            .build();
        TRACER.get_or_init(|| provider.tracer("ferrule"));
        Self(Some(provider))
    }
}

impl Drop for Tracing {
    fn drop(&mut self) {
        self.0.take().map(|provider| provider.shutdown_with_timeout(FLUSH_WAIT));
    }
}

/// It ends when it is dropped.
#[derive(Default)]
pub struct Span(Option<Box<opentelemetry_sdk::trace::Span>>);

impl Span {
    pub fn are_recorded() -> bool {
        TRACER.get().is_some()
    }

    /// `parent` is a `traceparent`; one that cannot be read begins a new trace.
    pub fn start(kind: SpanKind, parent: Option<&str>, name: impl FnOnce() -> String) -> Self {
        Self(TRACER.get().map(|tracer| {
            let carrier: HashMap<String, String> =
                parent.map(|parent| (TRACEPARENT.into(), parent.into())).into_iter().collect();
            let context =
                TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
            Box::new(
                SpanBuilder::from_name(name()).with_kind(kind).start_with_context(tracer, &context),
            )
        }))
    }

    /// Nothing is worked out for a span that nobody records.
    pub fn describe(&mut self, describe: impl FnOnce(&mut Attributes<'_>)) {
        if let Some(span) = self.0.as_deref_mut().filter(|span| span.is_recording()) {
            describe(&mut Attributes(span));
        }
    }

    pub fn traceparent(&self) -> Option<String> {
        let context = self.0.as_ref()?.span_context();
        Some(format!(
            "00-{}-{}-{:02x}",
            context.trace_id(),
            context.span_id(),
            u8::from(context.is_sampled())
        ))
    }
}

pub struct Attributes<'a>(&'a mut opentelemetry_sdk::trace::Span);

impl Attributes<'_> {
    /// An empty one is left out.
    pub fn text(&mut self, key: &'static str, value: &str) -> &mut Self {
        if value.is_empty() { self } else { self.set(key, value.to_owned()) }
    }

    pub fn count(&mut self, key: &'static str, value: u64) -> &mut Self {
        self.set(key, i64::try_from(value).unwrap_or(i64::MAX))
    }

    pub fn set(&mut self, key: &'static str, value: impl Into<Value>) -> &mut Self {
        self.0.set_attribute(KeyValue::new(key, value));
        self
    }

    pub fn fail(&mut self, error_type: &str) {
        self.text("error.type", error_type).0.set_status(Status::error(""));
    }
}
