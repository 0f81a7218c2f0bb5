//! What the gate tells of its calls: metrics, and spans by OpenTelemetry's conventions for MCP and
//! for models. No arguments, results or messages are in either.

use std::borrow::Cow;

use ferrule_api::telemetry::{
    Span, SpanKind, TRACEPARENT,
    metrics::{Counter, Gauge, Histogram},
};
use ferrule_engine::{
    CENT, Call, Decision, Effect, Finding, Method, Usage,
    json::{self, Json, Strictness, word},
    redact,
};
use http::HeaderMap;

use super::{
    Arrival, Cleared, Gate, Outcome,
    attest::{Attestation, CALL_TOKEN, Expected},
    decide::Ticket,
};
use crate::mcp::{Id, Message, write};

static DECISIONS: Counter<3> =
    Counter::new("ferrule_decisions_total", "Calls decided.", ["server", "effect", "reason"]);
static DURATIONS: Histogram<2> = Histogram::new(
    "ferrule_call_duration_seconds",
    "From a call's permit to its outcome.",
    ["server", "outcome"],
);
static FINDINGS: Counter<2> =
    Counter::new("ferrule_findings_total", "What the Airlock found.", ["type", "action"]);
static TOKENS: Counter<2> = Counter::new(
    "ferrule_model_tokens_total",
    "Tokens that models read and wrote.",
    ["provider", "direction"],
);
static SPEND: Counter<1> =
    Counter::new("ferrule_spend_dollars_total", "What calls have cost.", ["server"]);
static READY: Gauge<0> =
    Gauge::new("ferrule_proxy_ready", "Whether the proxy has a policy and a journal.", []);
static CONNECTED: Gauge<0> =
    Gauge::new("ferrule_control_connected", "Whether the proxy is attached to control.", []);
static BACKLOG: Gauge<0> = Gauge::new(
    "ferrule_journal_backlog_records",
    "Journal records that control does not have yet.",
    [],
);

pub(super) fn count_decision(server: &str, decision: &Decision) {
    // Most calls go this way, which allocates nothing.
    let words = if decision.reason_code == ferrule_engine::Reason::Allowed {
        ["allow".into(), "allowed".into()]
    } else {
        [word(&decision.effect), word(&decision.reason_code)].map(Cow::Owned)
    };
    DECISIONS.add([server, &words[0], &words[1]], 1.0);
    count_findings(&decision.findings);
}

pub(super) fn count_findings(findings: &[Finding]) {
    findings
        .iter()
        .for_each(|finding| FINDINGS.add([finding.kind.name(), &word(&finding.action)], 1.0));
}

pub(super) fn count_outcome(
    server: &str,
    outcome: Outcome,
    duration_us: u64,
    cost: u64,
    findings: &[Finding],
) {
    let outcome: Cow<'_, str> =
        if outcome == Outcome::Ok { "ok".into() } else { word(&outcome).into() };
    DURATIONS.observe([server, &outcome], duration_us as f64 / 1e6);
    count_findings(findings);
    if cost > 0 {
        SPEND.add([server], cost as f64 / (100 * CENT) as f64);
    }
}

pub(super) fn count_tokens(provider: &str, used: &Usage) {
    TOKENS.add([provider, "input"], used.input_tokens as f64);
    TOKENS.add([provider, "output"], used.output_tokens as f64);
}

fn in_header(headers: &HeaderMap) -> Option<&str> {
    headers.get(TRACEPARENT)?.to_str().ok()
}

pub(super) fn note_decision(span: &mut Span, decision: &Decision) {
    span.describe(|it| {
        it.text("ferrule.decision.effect", &word(&decision.effect))
            .text("ferrule.decision.reason_code", &word(&decision.reason_code));
        it.text("ferrule.decision.provenance_id", &decision.provenance_id.to_string())
            .text("ferrule.policy.hash", &decision.policy_hash.to_string());
        it.text("ferrule.approval.id", decision.approval_id.as_deref().unwrap_or_default());
        it.text(
            "ferrule.reversibility.response_level",
            &decision.response_level.as_ref().map(word).unwrap_or_default(),
        );
        it.text(
            "ferrule.airlock.findings",
            &decision
                .findings
                .iter()
                .map(|finding| finding.kind.name())
                .collect::<Vec<_>>()
                .join(","),
        );
        if decision.effect != Effect::Allow {
            it.fail(&word(&decision.reason_code));
        }
    });
}

pub(super) fn note_attestation(span: &mut Span, attestation: &Attestation<'_>) {
    let is_attested = attestation.status == "attested";
    span.describe(|it| {
        it.set("ferrule.attestation.attested", is_attested)
            .set("ferrule.attestation.self_reported_unverified", !is_attested);
        it.text("ferrule.attestation.status", attestation.status)
            .text("ferrule.attestation.call_token", attestation.call_token);
        it.text("ferrule.attestation.receiver_id", attestation.receiver_id.unwrap_or_default());
    });
}

impl Gate {
    /// Brings the gauges up to date, and says why the proxy is not ready.
    pub(crate) fn take_stock(&self) -> Option<&'static str> {
        if let Some((is_connected, backlog)) = self.authority.contact() {
            CONNECTED.set([], u8::from(is_connected).into());
            BACKLOG.set([], backlog as f64);
        }
        let why_not = self.why_not_ready();
        READY.set([], u8::from(why_not.is_none()).into());
        why_not
    }

    fn span(&self, parent: Option<&str>, name: impl FnOnce() -> String) -> Span {
        let mut span =
            Span::start(SpanKind::Client, parent.or(self.authority.traceparent.as_deref()), name);
        span.describe(|it| {
            _ = it
                .text("gen_ai.agent.name", &self.identity.agent)
                .text("ferrule.span_role", &word(&super::current_role()))
                .text("ferrule.run.id", self.identity.run.get().map_or("", String::as_str))
        });
        span
    }

    /// It begins before the decision, so that it shows the wait for a person too.
    pub(super) fn call_span(
        &self,
        call: &Call<'_>,
        message: &Message<'_>,
        arrival: Arrival<'_>,
    ) -> Span {
        if !Span::are_recorded() {
            return Span::default();
        }
        let (in_meta, name) =
            (message.meta(TRACEPARENT).and_then(Json::as_str), redact::text(call.name));
        let parent = in_meta.as_deref().or(if let Arrival::Http { headers, .. } = arrival {
            in_header(headers)
        } else {
            None
        });
        let mut span =
            self.span(parent, || format!("{} {name}", call.method.name()).trim_end().into());
        span.describe(|it| {
            it.text("mcp.method.name", call.method.name()).text("ferrule.server", call.server);
            it.text(
                "mcp.protocol.version",
                ferrule_engine::text::prefix(&message.revision().unwrap_or_default(), 16),
            );
            it.text(
                "jsonrpc.request.id",
                &redact::text(
                    message.request_id().map(Id::to_json).unwrap_or_default().trim_matches('"'),
                ),
            );
            match call.method {
                Method::CallTool => {
                    it.text("gen_ai.operation.name", "execute_tool").text("gen_ai.tool.name", &name)
                }
                _ => it.text("gen_ai.prompt.name", &name),
            };
        });
        span
    }

    pub(super) fn action_span(&self, tool: &str, headers: &HeaderMap) -> Span {
        let mut span =
            self.span(in_header(headers), || format!("execute_tool {}", redact::text(tool)));
        span.describe(|it| {
            _ = it
                .text("gen_ai.operation.name", "execute_tool")
                .text("gen_ai.tool.name", &redact::text(tool))
        });
        span
    }

    pub(super) fn model_span(&self, provider: &str, model: &str, headers: &HeaderMap) -> Span {
        let mut span = self.span(in_header(headers), || format!("chat {}", redact::text(model)));
        span.describe(|it| {
            _ = it
                .text("gen_ai.operation.name", "chat")
                .text("gen_ai.provider.name", provider)
                .text("gen_ai.request.model", &redact::text(model))
        });
        span
    }

    pub(super) fn note_outcome(&self, span: &mut Span, seq: u64, outcome: Outcome, cost: u64) {
        span.describe(|it| {
            it.text("ferrule.step.id", &self.step_id(seq))
                .text("ferrule.outcome", &word(&outcome))
                .set("ferrule.cost.cents", cost as f64 / CENT as f64);
            if ![Outcome::Ok, Outcome::InputRequired, Outcome::Passed].contains(&outcome) {
                it.fail(&word(&outcome));
            }
        });
    }

    /// The request with its trace and its token for a receipt in `_meta`; with neither, as it was.
    pub(super) fn stamp(
        &self,
        ticket: &mut Ticket,
        tool: &str,
        message: &Message<'_>,
        new_text: Option<Vec<u8>>,
        cleared: &mut Cleared,
    ) -> Option<Vec<u8>> {
        let wants_receipt = self.authority.receivers.is_some() && ticket.method == Method::CallTool;
        let (traceparent, token) = (
            ticket.span.traceparent(),
            wants_receipt.then(|| ferrule_api::id::new("call_tok").ok()).flatten(),
        );
        if traceparent.is_none() && token.is_none() {
            return new_text;
        }
        let members: Vec<(&str, &str)> = [(TRACEPARENT, &traceparent), (CALL_TOKEN, &token)]
            .into_iter()
            .filter_map(|(key, value)| Some((key, value.as_deref()?)))
            .collect();
        let request = new_text.as_deref().map_or(Some(message.whole), |text| {
            Json::parse(text, Strictness { max_depth: json::DEEPEST, ..Strictness::LENIENT }).ok()
        });
        let stamped = request.and_then(|request| write::with_meta(request, &members));
        cleared.traceparent = traceparent.and_then(|parent| parent.try_into().ok());
        ticket.expected = token.map(|call_token| Expected { tool: tool.into(), call_token });
        stamped.or(new_text)
    }
}
