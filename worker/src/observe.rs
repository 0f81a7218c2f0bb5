//! What the worker tells of its runs: a span for each time that it holds one, and metrics.

use ferrule_api::{
    jobs::{Brief, Hold, Release},
    signals::Signals,
    telemetry::{
        Span, SpanKind,
        metrics::{Counter, Gauge},
    },
};
use ferrule_engine::json::word;

use crate::worker::Worker;

pub(crate) static RUNS: Gauge<0> =
    Gauge::new("ferrule_worker_runs", "Runs that this worker holds.", []);
pub(crate) static CAPACITY: Gauge<0> =
    Gauge::new("ferrule_worker_capacity_runs", "Runs that it can hold at once.", []);
static RELEASES: Counter<1> =
    Counter::new("ferrule_worker_releases_total", "Runs that it let go of, by why.", ["status"]);

pub(crate) fn run_span(worker: &Worker, hold: &Hold, brief: &Brief) -> Span {
    let operation = if brief.workflow.is_some() { "invoke_workflow" } else { "invoke_agent" };
    let name = brief.workflow_name.as_ref().unwrap_or(&brief.agent);
    let mut span = Span::start(SpanKind::Internal, brief.traceparent.as_deref(), || {
        format!("{operation} {name}")
    });
    span.describe(|it| {
        it.text("gen_ai.operation.name", operation)
            .text("gen_ai.agent.name", &brief.agent)
            .text("ferrule.run.id", &hold.run_id);
        it.text("gen_ai.workflow.name", brief.workflow_name.as_deref().unwrap_or_default());
        if let Some(model) = &brief.settings.default_model {
            it.text("gen_ai.request.model", model).text(
                "gen_ai.provider.name",
                &word(&brief.settings.provider.unwrap_or_else(|| worker.host.provider_of(model))),
            );
        }
    });
    span
}

pub(crate) fn note_release(span: &mut Span, release: &Release) {
    let (status, is_error) = match release {
        Release::Completed { .. } => ("completed", false),
        Release::Waiting { .. } => ("waiting", false),
        Release::HandedBack { error } => ("handed_back", error.is_some()),
        Release::Failed { .. } => ("failed", true),
        Release::BudgetKilled { .. } => ("budget_killed", true),
        Release::PolicyBlocked { .. } => ("policy_blocked", true),
    };
    RELEASES.add([status], 1.0);
    span.describe(|it| {
        it.text("ferrule.run.status", status);
        if is_error {
            it.fail(status);
        }
    });
}

pub(crate) async fn note_signals(worker: &Worker, hold: &Hold, span: &mut Span) {
    if Span::are_recorded()
        && let Ok(signals) =
            worker.client.get::<Signals>(&format!("/v1/runs/{}/signals", hold.run_id), &()).await
    {
        let measures = [
            ("ferrule.metrics.tool_call_firing_rate", signals.tool_call_firing_rate),
            ("ferrule.cost.primary_cents", Some(signals.primary_cents)),
            ("ferrule.cost.overhead_cents", Some(signals.overhead_cents)),
            ("ferrule.reliability.claim_grounding_rate", signals.claim_grounding_rate),
        ];
        span.describe(|it| {
            measures
                .into_iter()
                .for_each(|(key, value)| _ = value.map(|value| _ = it.set(key, value)));
            it.set("ferrule.metrics.is_firing_low", signals.is_firing_low)
                .set("ferrule.reliability.is_grounding_low", signals.is_grounding_low);
        });
    }
}
