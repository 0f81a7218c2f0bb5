//! How a run, or an agent's latest runs, went.

use ferrule_api::signals::Signals;
use ferrule_engine::json::word;

use crate::{
    dashboard::{
        ui::{self, Html, html},
        visit::Visit,
    },
    error::Result,
};

/// `path` is the run's or the agent's, in the API. Without a model's turns there is nothing to say.
pub(super) async fn card(visit: &Visit, path: &str) -> Result<Html> {
    let it: Signals = visit.get(&format!("{path}/signals")).await?;
    let percent = |share: f64| format!("{:.0}%", 100.0 * share);
    let bar = |name: &str, share: f64, is_flagged: bool, note: String| {
        let figure = ui::block("row spread", html![ui::span("", name), ui::muted(percent(share))]);
        ui::block(
            "budget",
            html![
                figure,
                ui::meter(if is_flagged { "warn" } else { "accent" }, name, share),
                ui::stack("", note)
            ],
        )
    };
    let below = |is_low: bool, least: f64| {
        if is_low {
            format!(" That is below its threshold of {}.", percent(least))
        } else {
            String::new()
        }
    };
    let firing = it.tool_call_firing_rate.map(|rate| {
        let note = format!(
            "Of {}, these called a tool.{}",
            ui::several(it.model_turns, "model turn"),
            below(it.is_firing_low, it.min_firing_rate)
        );
        bar("Firing rate", rate, it.is_firing_low, note)
    });
    let overhead =
        Some(it.primary_cents + it.overhead_cents).filter(|cost| *cost > 0.0).map(|cost| {
            let roles = it
                .overhead_by_role
                .iter()
                .map(|(role, cents)| format!(", {} {}", ui::dollars(*cents), word(role)));
            bar(
                "Overhead",
                it.overhead_cents / cost,
                false,
                format!("{} primary{}.", ui::dollars(it.primary_cents), roles.collect::<String>()),
            )
        });
    let grounding = it.claim_grounding_rate.map(|rate| {
        let low = below(it.is_grounding_low, it.min_claim_grounding_rate);
        let note = format!("Of {}, these share most words with a tool's result, which does not make them true.{low}", ui::several(it.claims, "sentence"));
        bar("Grounding", rate, it.is_grounding_low, note)
    });
    let worst = it
        .most_overhead
        .iter()
        .filter(|_| it.runs > 1)
        .map(|run| html![ui::run_link(&run.run_id), " ", percent(run.share)]);
    let body = html![
        firing,
        overhead,
        grounding,
        (it.runs > 1 && !it.most_overhead.is_empty())
            .then(|| ui::facts([("Most overhead", ui::dotted(worst))]))
    ];
    let scope =
        (it.runs > 1).then(|| ui::muted(format!("Its latest {}", ui::several(it.runs, "run"))));
    Ok((it.model_turns > 0).then(|| ui::card_with("Signals", scope, body)).into())
}
