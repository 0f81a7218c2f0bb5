//! Results of evals, by model and harness, and one result with its suggestions.

use std::collections::HashSet;

use ferrule_api::{
    Page as Listing,
    evals::{Comparison, Difference, Eval, Suggestion, Trial},
};
use serde_json::{Value, json};

use super::{agents, effects, promotion};
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Chart, Html, Series, html},
        visit::Visit,
    },
    error::Result,
};

const FILTERS: [&str; 3] = ["agent_id", "suite", "model"];
const TRIALS_SHOWN: usize = 200;

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /evals", list);
    pages.add("GET /evals/{id}", show);
    pages.add("POST /suggestions/{id}/resolve", resolve);
}

async fn resolve(visit: Visit) -> Result<Reply> {
    let line = format!("POST /v1/harness-suggestions/{}/resolve", visit.id);
    let decided: Suggestion = visit.send(&line, &promotion::verdict(&visit)?).await?;
    Ok(Reply::Go(format!("/evals/{}?done=recorded", decided.proposal.eval_id)))
}

fn percent(number: f64) -> String {
    format!("{number:.0}%")
}

fn verdict(eval: &Eval) -> Html {
    ui::badge(if eval.errors > 0 {
        "error"
    } else if eval.meets_its_floor() {
        "passed"
    } else {
        "failed"
    })
}

fn about(eval: &Eval) -> Html {
    let marks = [(eval.setting.mock, "recorded turns"), (eval.setting.partial, "partial")]
        .map(|(is_so, mark)| is_so.then_some(mark).into());
    ui::dotted(
        [html![format!("{} version {}", eval.agent, eval.agent_version)]].into_iter().chain(marks),
    )
}

fn rate(eval: &Eval) -> Html {
    ui::stack(percent(eval.pass_rate), eval.certainty())
}

fn harness(eval: &Eval) -> Html {
    ui::code(format!("{:.8}", eval.harness_hash.to_string()))
}

async fn list(visit: Visit) -> Result<Reply> {
    let (names, page) = tokio::try_join!(
        agents::names(&visit),
        visit.filtered::<Listing<Eval>>("/v1/evals", &FILTERS)
    )?;
    let filters = visit.filters(html![
        visit.choice("agent_id", "Agent", names),
        visit.text_filter("suite", "Suite", "smoke"),
        visit.text_filter("model", "Model", "")
    ]);
    let none = ui::empty(
        "No evals yet",
        "An eval runs an agent over a suite of tasks, and scores what it did.",
        "ferrule eval run --suite smoke",
    );
    let name = |eval: &Eval| {
        ui::stack(ui::link(format!("/evals/{}", eval.id), &eval.setting.suite), about(eval))
    };
    let row = |eval: &Eval| {
        [
            name(eval),
            verdict(eval),
            rate(eval),
            format!("{:.2}", eval.avg_score).into(),
            ui::count(eval.total_trials).into(),
            ui::dollars(eval.cost_per_task).into(),
            ui::ago(eval.created_at),
        ]
    };
    let mut seen = HashSet::new();
    let mut latest: Vec<&Eval> = page
        .items
        .iter()
        .filter(|eval| {
            seen.insert((&eval.agent, &eval.setting.suite, &eval.model, eval.harness_hash))
        })
        .collect();
    latest.sort_by_key(|eval| (&eval.agent, &eval.setting.suite, &eval.model));
    let side_by_side = |eval: &Eval| {
        let tone = if eval.meets_its_floor() { "accent" } else { "bad" };
        [
            name(eval),
            ui::code(&eval.model),
            harness(eval),
            ui::meter(tone, "Pass rate", eval.pass_rate / 100.0),
            rate(eval),
        ]
    };
    let body = match page.items.is_empty() {
        true if visit.has_any(&FILTERS) => ui::no_match(),
        true => none,
        false => html![
            charts(&page.items),
            ui::card(
                "Latest by model and harness",
                ui::table(
                    ["Suite", "Model", "Harness", "Passed", "#Pass rate"],
                    latest.into_iter().map(side_by_side)
                )
            ),
            ui::card(
                "Results",
                ui::table(
                    ["Suite", "Floor", "#Pass rate", "#Score", "#Trials", "#A task", "#Ran"],
                    page.items.iter().map(row)
                )
            ),
            visit.pager(&page, "Older"),
        ],
    };
    Page::new(
        "Evals",
        "How each version did on its suites.",
        html![filters, ui::live("evals", body)],
    )
    .reply()
}

fn charts(newest_first: &[Eval]) -> Html {
    let evals = || newest_first.iter().rev();
    let labels: Vec<String> =
        evals().map(|eval| format!("{} v{}", eval.setting.suite, eval.agent_version)).collect();
    let rates = |name, tone, meets: bool| Series {
        name,
        tone,
        values: evals()
            .map(|eval| if eval.meets_its_floor() == meets { eval.pass_rate } else { 0.0 })
            .collect(),
    };
    let chart = |title, series, format, finest| {
        Chart { title, unit: "by result, oldest first", labels: &labels, series, format, finest }
            .draw()
    };
    let costs = Series {
        name: "Spend",
        tone: "accent",
        values: evals().map(|eval| eval.cost_per_task).collect(),
    };
    ui::block(
        "halves",
        html![
            chart(
                "Pass rate",
                vec![rates("Meets its floor", "good", true), rates("Below", "bad", false)],
                percent as fn(f64) -> String,
                25.0
            ),
            chart("Cost of a task", vec![costs], ui::dollars, 0.01),
        ],
    )
}

async fn show(visit: Visit) -> Result<Reply> {
    let path = format!("/v1/evals/{}", visit.id);
    let eval: Eval = visit.get(&path).await?;
    let targets = [
        ui::address("/v1/evals", &[("agent_id", &eval.agent), ("suite", &eval.setting.suite)]),
        format!(
            "/v1/harness-suggestions/agent/{}?eval_id={}",
            ferrule_api::Client::segment(&eval.agent),
            eval.id
        ),
    ];
    let (others, suggestions) =
        tokio::try_join!(visit.items::<Eval>(&targets[0]), visit.items::<Suggestion>(&targets[1]))?;
    let earlier = others
        .iter()
        .find(|other| other.id < eval.id && eval.is_comparable_to(other))
        .map(|other| &*other.id);
    let comparison = match visit.optional("baseline").or(earlier) {
        Some(id) => Some(
            visit
                .get::<Comparison>(&format!(
                    "/v1/evals/{}/compare/{}",
                    ferrule_api::Client::segment(id),
                    eval.id
                ))
                .await?,
        ),
        None => None,
    };
    let stats = ui::block(
        "stats",
        html![
            ui::stat(
                "Pass rate",
                percent(eval.pass_rate),
                format!("{}; the floor is {}", eval.certainty(), eval.setting.min_pass_rate)
            ),
            ui::stat("Mean score", format!("{:.2}", eval.avg_score), "from 0 to 1"),
            ui::stat(
                "Trials",
                ui::count(eval.total_trials),
                format!("of {}", ui::several(eval.tasks, "task"))
            ),
            ui::stat("A task", ui::dollars(eval.cost_per_task), "with its judges"),
        ],
    );
    let overhead = |trial: &Trial| {
        if trial.cost_cents > 0.0 { trial.overhead_cents / trial.cost_cents } else { 0.0 }
    };
    let mut trials: Vec<&Trial> = eval.trials.iter().collect();
    trials.sort_by(|a, b| a.passed.cmp(&b.passed).then(overhead(b).total_cmp(&overhead(a))));
    let row = |trial: &Trial| {
        let state = if trial.has_error() {
            "error"
        } else if trial.passed {
            "passed"
        } else {
            "failed"
        };
        [
            ui::stack(&trial.task_id, trial.why_not_passed()),
            ui::badge(state),
            ui::run_link(&trial.run_id),
            format!("{:.2}", trial.score).into(),
            ui::dollars(trial.cost_cents).into(),
            percent(100.0 * overhead(trial)).into(),
        ]
    };
    let trials = ui::table(
        ["Task", "Result", "Run", "#Score", "#Spend", "#Overhead"],
        trials.into_iter().take(TRIALS_SHOWN).map(row),
    );
    let body = html![
        stats,
        comparison.as_ref().map(compared),
        ui::card_with(
            "Trials",
            ui::muted(format!("Failures first, then by overhead; up to {TRIALS_SHOWN}")),
            trials
        ),
        suggestions.iter().map(|it| suggested(&visit, it)).collect::<Html>(),
        ui::card_with(
            "Harness",
            harness(&eval),
            ui::table(
                ["Dimension", "Setting"],
                eval.harness
                    .iter()
                    .map(|(dimension, value)| [ui::words(dimension).into(), shown(value)])
            )
        ),
    ];
    let lead =
        ui::dotted([verdict(&eval), about(&eval), ui::code(&eval.model), ui::ago(eval.created_at)]);
    Page::new(&eval.setting.suite, lead, body)
        .with_actions(ui::download(
            format!("{path}/training-signal"),
            format!("{}.jsonl", eval.id),
            "Training signal",
        ))
        .reply()
}

fn shown(value: &Value) -> Html {
    if value.is_null() || *value == json!([]) {
        ui::nothing()
    } else {
        ui::code(ferrule_engine::workflow::as_text(value))
    }
}

fn compared(it: &Comparison) -> Html {
    let row = |change: &Difference| {
        [ui::words(&change.dimension).into(), shown(&change.before), shown(&change.after)]
    };
    let body = html![
        ui::notice(if it.regression { "bad" } else { "plain" }, it.summary()),
        ui::facts([
            ("Worse", it.worse_tasks.join(", ").into()),
            ("Better", it.better_tasks.join(", ").into())
        ]),
        ui::table(["What differs", "Only then", "Only now"], it.differences.iter().map(row)),
    ];
    ui::card_with(
        "Against the result before",
        ui::link(format!("/evals/{}", it.baseline), ui::short_id(&it.baseline)),
        body,
    )
}

fn suggested(visit: &Visit, it: &Suggestion) -> Html {
    let (line, action) = (
        format!("POST /v1/harness-suggestions/{}/resolve", it.id),
        format!("/suggestions/{}/resolve", it.id),
    );
    let verdict = (it.status == "pending").then(|| {
        promotion::verdict_form(
            visit,
            &line,
            &action,
            it.content_hash.to_string(),
            "Agree, and apply nothing",
        )
    });
    let body = html![
        ui::block("", ui::prose(&it.proposal.evidence)),
        ui::arguments(&json!(it.proposal.patch).to_string()),
        effects::told(&it.effect),
        it.note.as_ref().map(ui::muted),
        verdict,
    ];
    ui::card_with(html!["Suggestion: ", &it.proposal.title], ui::badge(&it.status), body)
}
