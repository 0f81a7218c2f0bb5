//! Workflows, drawn, and how far a run of one has got.

use ferrule_api::{
    Page as Listing,
    registry::{Entry, Of, Version, Workflows},
    runs::{Routing, Run},
    workflows::Execution,
};
use ferrule_engine::{document::Document, json::word, routing::Candidate, workflow::Workflow};
use serde_json::Value;

use super::{runs, versions};
use crate::{
    catalog,
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, Node, html},
        visit::Visit,
    },
    error::Result,
};

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /workflows", list);
    pages.add("GET /workflows/{id}", show);
}

async fn list(visit: Visit) -> Result<Reply> {
    let page: Listing<Of<Workflows>> = visit.filtered("/v1/workflows", &[]).await?;
    let row = |Of(workflow, _): &Of<Workflows>| {
        [
            ui::stack(ui::link_to("/workflows", &workflow.name), workflow.description.as_ref()),
            ui::link_to(
                "/agents",
                workflow.spec.get("agent").and_then(Value::as_str).unwrap_or(&workflow.name),
            ),
            workflow
                .spec
                .get("steps")
                .and_then(Value::as_array)
                .map_or(0, Vec::len)
                .to_string()
                .into(),
            workflow.version.to_string().into(),
            ui::ago(workflow.updated_at),
        ]
    };
    let table = ui::table(
        ["Workflow", "Runs as", "#Steps", "#Version", "#Changed"],
        page.items.iter().map(row),
    );
    let none = ui::empty(
        "No workflows yet",
        "A workflow is a file with steps, which a worker follows.",
        "ferrule apply -f workflow.yaml",
    );
    Page::new(
        "Workflows",
        "Runs with fixed steps.",
        ui::live("workflows", html![ui::or_else(table, none), visit.pager(&page, "More")]),
    )
    .reply()
}

async fn show(visit: Visit) -> Result<Reply> {
    let path = format!("/v1/workflows/{}", visit.id);
    let (workflow, recent): (Entry, Vec<Run>) =
        (visit.get(&path).await?, visit.items(&format!("{path}/runs?limit=10")).await?);
    let none = ui::empty(
        "It has not run yet",
        "",
        format!("ferrule run create --workflow '{}'", workflow.name),
    );
    let body = html![
        ui::block(
            "halves",
            html![ui::card("Steps", draw(&workflow.spec, &[])?), versions::current(&workflow)?]
        ),
        ui::card_with(
            "Latest runs",
            ui::link(format!("/runs?workflow_id={}", workflow.id), "All its runs"),
            ui::or_else(runs::table(&recent), none)
        ),
    ];
    Page::new(
        &workflow.name,
        ui::dotted([
            format!("Version {}", workflow.version).into(),
            workflow.description.as_ref().into(),
        ]),
        ui::live("workflow", body),
    )
    .reply()
}

pub(super) async fn progress(visit: &Visit, run: &Run) -> Result<Html> {
    let Some(id) = &run.workflow_id else { return Ok(Html::default()) };
    let executions: Vec<Execution> =
        visit.items(&format!("/v1/workflow-runs/{}/executions?limit=1000", run.id)).await?;
    let versions: Vec<Version> =
        visit.items(&format!("/v1/workflows/{id}/versions?limit=20")).await?;
    let drawn = versions
        .iter()
        .find(|version| version.created_at <= run.created_at)
        .map(|version| draw(&version.spec, &executions))
        .transpose()?;
    Ok(drawn
        .map(|graph| {
            ui::card_with(
                "Workflow",
                ui::link(format!("/workflows/{id}"), "Its file and runs"),
                graph,
            )
        })
        .into())
}

pub(super) async fn routing(visit: &Visit, run: &Run) -> Result<Html> {
    if run.workflow_id.is_none() {
        return Ok(Html::default());
    }
    let row = |it: Routing| {
        let weighed = |candidate: &Candidate| {
            let Candidate { agent, score, fit, health, load, cost, .. } = candidate;
            let measures =
                format!("match {fit:.2}, health {health:.2}, load {load:.2}, cost {cost:.2}");
            ui::block(
                "",
                ui::stack(
                    html![format!("{agent} {score:.2} "), candidate.barred.as_ref().map(ui::badge)],
                    measures,
                ),
            )
        };
        let chosen = it
            .choice
            .chosen
            .as_ref()
            .map_or_else(ui::nothing, |agent| ui::link_to("/agents", agent));
        let drift =
            it.drifted_from.map(|then| ui::span("badge warn", format!("Drifted from {then}")));
        [
            ui::stack(ui::code(&it.place), it.wanted.capabilities.join(", ")),
            ui::stack(
                html![chosen, " ", drift],
                ui::dotted([
                    ui::words(&word(&it.choice.reason_code)).into(),
                    it.child_run_id.as_deref().map(ui::run_link).into(),
                ]),
            ),
            it.choice.candidates.iter().map(weighed).collect(),
        ]
    };
    let choices: Vec<Routing> = visit.items(&format!("/v1/runs/{}/routing", run.id)).await?;
    Ok((!choices.is_empty())
        .then(|| {
            ui::card(
                "Routing",
                ui::table(["Step", "Went to", "Candidates"], choices.into_iter().map(row)),
            )
        })
        .into())
}

fn draw(spec: &Value, executions: &[Execution]) -> Result<Html> {
    let text = catalog::as_document(&spec.as_object().cloned().unwrap_or_default())?;
    let steps = Workflow::compile(&Document::decode(text.as_bytes()))
        .map(|workflow| workflow.steps)
        .unwrap_or_default();
    let nodes = steps.iter().map(|step| {
        let status = executions
            .iter()
            .rfind(|execution| {
                execution.step_id == step.id
                    || (step.for_each.is_some()
                        && execution.step_id.split('/').next() == Some(&step.id))
            })
            .map(|execution| word(&execution.status));
        Node {
            name: step.id.clone(),
            note: [Some(word(&step.kind)), status.as_ref().map(|status| status.replace('_', " "))]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" · "),
            tone: ui::tone_of(status.as_deref().unwrap_or_default()),
            after: step
                .depends_on
                .iter()
                .filter_map(|id| steps.iter().position(|before| before.id == *id))
                .collect(),
        }
    });
    Ok(ui::graph(&nodes.collect::<Vec<_>>()))
}
