//! The record of a call, which proxies and control both write.

use std::borrow::Cow;

use ferrule_engine::{Call, Decision, Label, Permit, SpanRole, Usage, redact};
use serde::Serialize;

use crate::Raw;

pub(crate) const MAX_RECORDED_ARGUMENT_BYTES: usize = 4096;

#[derive(Serialize)]
pub struct CallRecord<'a> {
    /// Not known until control has been reached.
    pub run: Option<&'a str>,
    pub agent: &'a str,
    pub server: &'a str,
    pub method: &'a str,
    pub tool: Cow<'a, str>,
    pub arguments: Raw,
    #[serde(flatten)]
    pub framing: RecordedFraming<'a>,
    #[serde(skip_serializing_if = "SpanRole::is_primary")]
    pub span_role: SpanRole,
    pub decision: &'a Decision,
    #[serde(skip_serializing_if = "Usage::is_nothing")]
    pub charged: Usage,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub labels: &'a [Label],
}

#[derive(Default, Serialize)]
pub struct RecordedFraming<'a> {
    #[serde(skip_serializing_if = "str::is_empty")]
    operation: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    context: Option<Raw>,
    #[serde(skip_serializing_if = "Option::is_none")]
    profile: Option<Cow<'a, str>>,
}

impl<'a> CallRecord<'a> {
    pub fn of(
        run: Option<&'a str>,
        agent: &'a str,
        call: &Call<'a>,
        decision: &'a Decision,
        permit: Option<&'a Permit>,
    ) -> Self {
        let (charged, labels) =
            permit.map(|permit| (permit.charged(), permit.labels())).unwrap_or_default();
        let framing = &call.framing;
        Self {
            run,
            agent,
            server: call.server,
            method: call.method.name(),
            tool: redact::text(call.name),
            arguments: redact::arguments(call.arguments, MAX_RECORDED_ARGUMENT_BYTES),
            framing: RecordedFraming {
                operation: if framing.operation.is_empty() {
                    Cow::default()
                } else {
                    redact::text(framing.operation)
                },
                context: framing
                    .has_context()
                    .then(|| redact::arguments(framing.context, MAX_RECORDED_ARGUMENT_BYTES)),
                profile: framing.profile.map(redact::text),
            },
            span_role: SpanRole::Primary,
            decision,
            charged,
            labels,
        }
    }
}
