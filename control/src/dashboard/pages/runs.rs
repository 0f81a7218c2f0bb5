//! Runs, and one run as it happens.

use ferrule_api::{
    Page as Listing,
    runs::{Budget, Budgets, Run, Step},
};
use ferrule_engine::{CENT, Measure};
use jiff::Timestamp;

use super::{agents, signals, steps, workflows};
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::Result,
};

const FILTERS: [&str; 4] = ["agent_id", "status", "parent_run_id", "workflow_id"];
const STATUSES: [&str; 8] = [
    "queued",
    "running",
    "waiting_approval",
    "completed",
    "failed",
    "cancelled",
    "budget_killed",
    "policy_blocked",
];
const STEPS_A_PAGE: u64 = 50;

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /runs", list);
    pages.add("GET /runs/{id}", show);
    pages.add("POST /runs/{id}/cancel", cancel);
}

async fn cancel(visit: Visit) -> Result<Reply> {
    visit.act(&format!("POST /v1/runs/{}/cancel", visit.id), &()).await?;
    Ok(Reply::Go(format!("/runs/{}?done=cancelled", visit.id)))
}

async fn list(visit: Visit) -> Result<Reply> {
    let (names, page) = tokio::try_join!(
        agents::names(&visit),
        visit.filtered::<Listing<Run>>("/v1/runs", &FILTERS)
    )?;
    let none = ui::empty(
        "No runs yet",
        "A run begins when a proxy attaches, or when you give an agent a task.",
        "ferrule run create --agent NAME --task TEXT",
    );
    let rows = ui::or_else(
        table(&page.items),
        if visit.has_any(&FILTERS) { ui::no_match() } else { none },
    );
    let filters = visit.filters(html![
        visit.choice("agent_id", "Agent", names),
        visit.choice("status", "Status", STATUSES)
    ]);
    Page::new(
        "Runs",
        "A run is what budgets and labels belong to.",
        html![filters, ui::live("runs", html![rows, visit.pager(&page, "Older")])],
    )
    .reply()
}

pub(super) fn table(runs: &[Run]) -> Html {
    let row = |run: &Run| {
        [
            ui::stack(
                ui::link(format!("/runs/{}", run.id), &run.agent),
                ui::dotted([ui::code(ui::short_id(&run.id)), kind(run).into()]),
            ),
            ui::badge(&run.status),
            ui::count(run.step_count).into(),
            ui::count(run.input_tokens + run.output_tokens).into(),
            ui::dollars(run.cost_cents).into(),
            ui::count(run.threat_count).into(),
            ui::ago(run.created_at),
        ]
    };
    ui::table(
        ["Run", "Status", "#Steps", "#Tokens", "#Spend", "#Threats", "#Began"],
        runs.iter().map(row),
    )
}

fn kind(run: &Run) -> Option<&'static str> {
    let kinds = [
        (run.standing, "standing"),
        (run.eval, "eval"),
        (run.replay_of.is_some(), "replay"),
        (run.workflow_id.is_some(), "workflow"),
        (run.parent_run_id.is_some(), "child"),
    ];
    kinds.into_iter().find_map(|(is_so, kind)| is_so.then_some(kind))
}

async fn show(visit: Visit) -> Result<Reply> {
    let path = format!("/v1/runs/{}", visit.id);
    let run: Run = visit.get(&path).await?;
    // A long run is read for its end, and a short one as a story.
    let is_newest_first = visit
        .optional("order")
        .map_or(run.standing || run.step_count > STEPS_A_PAGE, |order| order == "newest");
    let targets = [
        format!("{path}/steps?newest_first={is_newest_first}"),
        format!("{path}/budgets"),
        format!("/v1/runs?parent_run_id={}&limit=20", run.id),
    ];
    let (routing, measures, page, Budgets { budgets }, children, graph) = tokio::try_join!(
        workflows::routing(&visit, &run),
        signals::card(&visit, &path),
        visit.filtered::<Listing<Step>>(&targets[0], &[]),
        visit.get::<Budgets>(&targets[1]),
        visit.items::<Run>(&targets[2]),
        workflows::progress(&visit, &run),
    )?;
    let order =
        [("oldest", "Oldest first", !is_newest_first), ("newest", "Newest first", is_newest_first)];
    let order = ui::tabs(
        "Order",
        order.map(|(value, label, is_current)| {
            (visit.with("order", value), label.into(), is_current)
        }),
    );
    let main = html![
        graph,
        ui::card_with(
            "Timeline",
            order,
            ui::or_else(steps::timeline(&page.items), ui::muted("No call yet."))
        ),
        visit.pager(&page, "More steps"),
        routing,
        (!children.is_empty()).then(|| ui::card_with(
            "Child runs",
            ui::link(format!("/runs?parent_run_id={}", run.id), "All"),
            table(&children)
        )),
        run.input.as_ref().map(|input| ui::card("Input", ui::arguments(input.get()))),
        run.output.as_ref().map(|output| ui::card("Output", ui::arguments(output.get()))),
    ];
    let aside = html![
        ui::card(
            "Budgets",
            ui::or_else(budgets.iter().map(bar).collect(), ui::muted("No budget binds this run."))
        ),
        forecast(&run),
        measures,
        ui::card("About", about(&run)),
    ];
    let body = html![
        standing(&run),
        ui::block("with-aside", html![ui::block("flow", main), ui::block("flow", aside)])
    ];
    let question = "Cancel this run and its children? Its proxies will refuse every call.";
    let cancel = run.completed_at.is_none().then(|| {
        visit.action(
            &format!("POST {path}/cancel"),
            &format!("/runs/{}/cancel", run.id),
            "danger",
            "Cancel the run",
            question,
        )
    });
    let lead =
        ui::dotted([ui::badge(&run.status), ui::link_to("/agents", &run.agent), ui::code(&run.id)]);
    Page::new(ui::short_id(&run.id), lead, ui::live("run", body))
        .with_actions(html![
            ui::download(
                format!("{path}/training-signal"),
                format!("{}.jsonl", run.id),
                "Training signal"
            ),
            cancel
        ])
        .reply()
}

fn standing(run: &Run) -> Html {
    let elapsed = run.started_at.map(|start| {
        run.completed_at.unwrap_or_else(Timestamp::now).duration_since(start).as_micros().max(0)
            as f64
    });
    let findings = (run.threat_count > 0)
        .then(|| ui::link(format!("/threats?run_id={}", run.id), "See the findings"));
    html![
        run.status_reason.as_ref().map(|reason| ui::notice(
            ui::tone_of(&ferrule_engine::json::word(&run.status)),
            ui::sentence(reason)
        )),
        ui::block(
            "stats",
            html![
                ui::stat(
                    "Steps",
                    ui::count(run.step_count),
                    ui::several(run.tool_calls, "tool call")
                ),
                ui::stat(
                    "Spend",
                    ui::dollars(run.cost_cents),
                    format!(
                        "{} tokens in, {} out",
                        ui::count(run.input_tokens),
                        ui::count(run.output_tokens)
                    )
                ),
                ui::stat(
                    "Time",
                    elapsed.map_or_else(ui::nothing, |micros| ui::duration(micros).into()),
                    html!["began ", ui::ago(run.created_at)]
                ),
                ui::stat("Threats", ui::count(run.threat_count), findings),
            ]
        ),
    ]
}

fn bar(budget: &Budget) -> Html {
    let (name, amount): (&str, fn(u64) -> String) = match budget.measure {
        Measure::ToolCalls => ("Tool calls", ui::count),
        Measure::InputTokens => ("Input tokens", ui::count),
        Measure::OutputTokens => ("Output tokens", ui::count),
        Measure::TotalTokens => ("All tokens", ui::count),
        Measure::Cost => ("Spend", |cost| ui::dollars(cost as f64 / CENT as f64)),
        Measure::WallTime => ("Time", |millis| ui::duration(millis as f64 * 1e3)),
    };
    let share = if budget.limit == 0 { 1.0 } else { budget.spent as f64 / budget.limit as f64 };
    let tone = if share >= 1.0 {
        "bad"
    } else if share >= 0.8 {
        "warn"
    } else {
        "accent"
    };
    let is_own = budget.name == format!("the run's {}", budget.measure.describe(budget.limit));
    let figures = ui::muted(format!("{} of {}", amount(budget.spent), amount(budget.limit)));
    ui::block(
        "budget",
        html![
            ui::block("row spread", html![ui::span("", name), figures]),
            ui::meter(tone, name, share),
            (!is_own).then(|| ui::stack("", &budget.name))
        ],
    )
}

fn forecast(run: &Run) -> Html {
    let forecast =
        run.forecast.as_ref().filter(|_| run.completed_at.is_none() && run.cost_cents > 0.0);
    let card = |forecast: &ferrule_api::runs::Forecast| {
        ui::card(
            "Forecast",
            html![
                run.budget_breach_projected
                    .then(|| ui::notice("warn", "At this rate the run passes its cost budget.")),
                ui::facts([
                    ("At the mean cost", ui::dollars(forecast.linear_cost_cents).into()),
                    ("At the recent cost", ui::dollars(forecast.ewma_cost_cents).into()),
                    ("After", ui::several(forecast.remaining_calls, "more call").into()),
                ]),
            ],
        )
    };
    forecast.map(card).into()
}

fn about(run: &Run) -> Html {
    ui::facts([
        ("Labels", steps::labels(&run.labels)),
        ("Kind", kind(run).map(ui::words).into()),
        ("Parent", run.parent_run_id.as_deref().map(ui::run_link).into()),
        ("Replay of", run.replay_of.as_deref().map(ui::run_link).into()),
        ("Began", ui::clock(run.created_at)),
        ("Ended", run.completed_at.map(ui::clock).into()),
        (
            "Records",
            ui::dotted([
                ui::link(format!("/audit?run_id={}", run.id), "Audit"),
                ui::link(format!("/sidecars?run_id={}", run.id), "Sidecars"),
            ]),
        ),
    ])
}
