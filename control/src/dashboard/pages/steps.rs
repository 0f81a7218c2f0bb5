//! A run's steps, each with the trace of its decision.

use ferrule_api::runs::Step;
use ferrule_engine::Label;
use serde::Deserialize;

use crate::dashboard::ui::{self, Html, html};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Decision {
    effect: String,
    reason_code: String,
    message: String,
    matched: Vec<Matched>,
    findings: Vec<Finding>,
    approval_id: Option<String>,
    policy_hash: String,
    provenance_id: String,
}

#[derive(Deserialize)]
struct Matched {
    effect: String,
    source: String,
    id: String,
}

#[derive(Deserialize)]
struct Finding {
    action: String,
    risk_score: u8,
    detail: String,
    at: String,
}

impl Decision {
    fn of(step: &Step) -> Self {
        serde_json::from_str(step.decision.get()).unwrap_or_default()
    }
}

impl Matched {
    fn name(&self) -> Html {
        ui::code(format!("{}: {}", self.source, self.id))
    }
}

/// The request that a call's journal record names.
pub(super) fn approval_in(record: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Record {
        decision: Decision,
    }
    serde_json::from_str::<Record>(record).ok()?.decision.approval_id
}

pub(super) fn asking_rules(step: &Step) -> Html {
    ui::dotted(
        Decision::of(step)
            .matched
            .iter()
            .filter(|verdict| verdict.effect == "approve")
            .map(Matched::name),
    )
}

pub(super) fn labels(labels: &[Label]) -> Html {
    let meaning = match (labels.contains(&Label::Untrusted), labels.contains(&Label::Private)) {
        (true, true) => " It has read private data, and text that anyone could have written.",
        (true, false) => " It has read text that anyone could have written.",
        (false, true) => " It has read private data.",
        (false, false) => "No labels",
    };
    html![labels.iter().map(ui::badge).collect::<Html>(), ui::muted(meaning)]
}

pub(super) fn timeline(steps: &[Step]) -> Html {
    (!steps.is_empty()).then(|| ui::block("list", steps.iter().map(step).collect::<Html>())).into()
}

fn step(step: &Step) -> Html {
    let decision = Decision::of(step);
    let state = match (step.status.as_str(), decision.effect.as_str()) {
        ("skipped", "approve") => "held",
        ("skipped", _) => "refused",
        (status, _) => status,
    };
    let kind = if step.step_type == "llm" { "model" } else { &step.step_type };
    let name = html![
        ui::code(&step.tool_name),
        step.operation.as_ref().map(|operation| html![" ", ui::code(operation)]),
        (kind != "tool").then(|| ui::muted(format!(" {kind}")))
    ];
    let gist = match (&step.output, step.step_type.as_str()) {
        _ if state == "refused" => ui::span("clamped", ui::prose(&decision.message)),
        (Some(output), "llm") => ui::preview(output.get()),
        _ => ui::preview(step.input.get()),
    };
    let summary = html![
        ui::span("ordinal", step.step_number.to_string()),
        ui::stack(name, gist),
        (!decision.findings.is_empty()).then(|| ui::span(
            "badge warn",
            ui::several(decision.findings.len() as u64, "finding")
        )),
        ui::badge(state),
        ui::span("trailing", step.duration_us.map(|micros| ui::duration(micros as f64))),
    ];
    ui::fold(format!("step-{}", step.step_number), summary, trace(step, &decision))
}

fn trace(step: &Step, decision: &Decision) -> Html {
    let lines = |rows: Vec<Html>| rows.into_iter().map(|row| ui::block("", row)).collect::<Html>();
    let finding = |it: &Finding| {
        html![
            ui::badge(&it.action),
            format!(" {}, score {} ", it.detail, it.risk_score),
            ui::code(&it.at)
        ]
    };
    let is_decided = !decision.effect.is_empty();
    let artifact = |it: &ferrule_api::runs::Artifact| {
        ui::dotted([
            html![&it.kind],
            it.uri.as_ref().map(ui::code).into(),
            ui::several(it.bytes, "byte").into(),
        ])
    };
    let facts = ui::facts([
        (
            "Decision",
            is_decided
                .then(|| {
                    html![
                        ui::strong(ui::words(&decision.reason_code)),
                        ". ",
                        ui::prose(&decision.message)
                    ]
                })
                .into(),
        ),
        (
            "Matched",
            lines(
                decision
                    .matched
                    .iter()
                    .map(|it| html![ui::badge(&it.effect), " ", it.name()])
                    .collect(),
            ),
        ),
        ("Context", step.context.as_ref().map(|context| ui::code(context.get())).into()),
        ("Findings", lines(decision.findings.iter().map(finding).collect())),
        ("Approval", decision.approval_id.as_ref().map(|id| ui::link_to("/approvals", id)).into()),
        ("Outcome", step.outcome.as_deref().map(ui::words).into()),
        ("Error", step.error.as_ref().into()),
        ("Artifacts", lines(step.artifacts.iter().map(artifact).collect())),
        (
            "Used",
            format!(
                "{} tokens in, {} out, {}",
                ui::count(step.input_tokens),
                ui::count(step.output_tokens),
                ui::dollars(step.cost_cents)
            )
            .into(),
        ),
        ("Where", ui::dotted([html![&step.server], ui::clock(step.created_at)])),
        (
            "Hashes",
            is_decided
                .then(|| {
                    ui::code(format!(
                        "policy {:.12}, provenance {:.12}",
                        decision.policy_hash, decision.provenance_id
                    ))
                })
                .into(),
        ),
        (
            "Again",
            is_decided
                .then(|| ui::code(format!("ferrule policy replay --decision {}", step.id)))
                .into(),
        ),
    ]);
    let output = step
        .output
        .as_ref()
        .map(|output| html![ui::heading("Result, redacted"), ui::arguments(output.get())]);
    html![
        ui::heading("Arguments, redacted"),
        ui::arguments(step.input.get()),
        output,
        ui::heading("Trace"),
        facts
    ]
}
