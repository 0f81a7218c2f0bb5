//! Calls, tokens, spend and threats over time, and who they are owed to.

use ferrule_api::usage::{Counts, Share, UsageReport};

use super::agents;
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Chart, Html, Series, html},
        visit::Visit,
    },
    error::Result,
};

/// A title, how its amounts read, the least between two ticks, and each series' name, tone and value.
type Plot = (
    &'static str,
    fn(f64) -> String,
    f64,
    &'static [(&'static str, &'static str, fn(&Counts) -> f64)],
);

const CALLS: Plot = (
    "Calls",
    ui::rounded,
    1.0,
    &[
        ("Allowed", "accent", |it| it.allowed as f64),
        ("Held", "warn", |it| it.held as f64),
        ("Refused", "bad", |it| it.refused as f64),
    ],
);
const REFUSALS: Plot =
    ("Refusals", ui::rounded, 1.0, &[("Refused", "bad", |it| it.refused as f64)]);
const SPEND: Plot = ("Spend", ui::dollars, 0.01, &[("Spend", "accent", |it| it.cost_cents)]);
const THREATS: Plot =
    ("Threats", ui::rounded, 1.0, &[("Findings", "warn", |it| it.threats as f64)]);
const TOKENS: Plot = (
    "Tokens",
    ui::rounded,
    1.0,
    &[
        ("Input", "accent", |it| it.input_tokens as f64),
        ("Output", "info", |it| it.output_tokens as f64),
    ],
);
const DURATION: Plot =
    ("Mean time of a call", ui::duration, 1.0, &[("Mean", "info", mean_duration)]);
const FAILURES: Plot =
    ("Calls that failed", ui::rounded, 1.0, &[("Failed", "bad", |it| it.failed as f64)]);

pub(super) const OF_THE_OVERVIEW: &[Plot] = &[CALLS, REFUSALS, SPEND, THREATS];
pub(super) const OF_AN_AGENT: &[Plot] = &[CALLS, SPEND];

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /analytics", show);
}

async fn show(visit: Visit) -> Result<Reply> {
    let (names, usage) = tokio::try_join!(
        agents::names(&visit),
        visit.filtered::<UsageReport>("/v1/usage", &["range", "agent"])
    )?;
    let figures = match usage.agents.is_empty() {
        true => ui::empty(
            "No calls in this time",
            "Each call that an attached proxy decides is counted here.",
            super::sidecars::ATTACH,
        ),
        false => html![
            headline(&usage),
            charts(&usage, &[CALLS, SPEND, TOKENS, DURATION, FAILURES, THREATS]),
            shares("By agent", &usage.agents, |name| ui::link_to("/agents", name)),
            shares("By tool", &usage.tools, |name| ui::code(name)),
            shares("By model", &usage.models, |name| ui::code(name)),
        ],
    };
    let filters = visit.filters(html![
        visit.choice("agent", "Agent", names),
        ui::hidden("range", visit.field("range"))
    ]);
    Page::new(
        "Analytics",
        "Calls to tools and models alike.",
        html![filters, ui::live("figures", figures)],
    )
    .with_actions(ranges(&visit))
    .reply()
}

pub(super) fn ranges(visit: &Visit) -> Html {
    visit.tabs(
        "Time",
        "range",
        &[("hour", "Hour"), ("", "Day"), ("week", "Week"), ("month", "30 days")],
    )
}

pub(super) fn headline(UsageReport { total, .. }: &UsageReport) -> Html {
    let calls = total.allowed + total.refused;
    ui::block(
        "stats",
        html![
            ui::stat(
                "Calls",
                ui::count(calls),
                format!("{} held for a person", ui::count(total.held))
            ),
            ui::stat(
                "Refused",
                ui::count(total.refused),
                format!("{} of calls", ui::percent(total.refused, calls))
            ),
            ui::stat(
                "Spend",
                ui::dollars(total.cost_cents),
                format!(
                    "{} tokens",
                    ui::rounded((total.input_tokens + total.output_tokens) as f64)
                )
            ),
            ui::stat("Threats", ui::count(total.threats), ui::link("/threats", "See the findings")),
        ],
    )
}

pub(super) fn charts(usage: &UsageReport, plots: &[Plot]) -> Html {
    let (unit, label) = match usage.step_seconds {
        ..3600 => ("by minute, UTC", "%H:%M"),
        3600 => ("by hour, UTC", "%H:%M"),
        3601..86_400 => ("by six hours, UTC", "%a %H:%M"),
        _ => ("by day, UTC", "%-d %b"),
    };
    let labels: Vec<String> =
        usage.points.iter().map(|point| point.start_at.strftime(label).to_string()).collect();
    let chart = |&(title, format, finest, series): &Plot| {
        let series = series.iter().map(|&(name, tone, of)| Series {
            name,
            tone,
            values: usage.points.iter().map(|point| of(&point.counts)).collect(),
        });
        Chart { title, unit, labels: &labels, series: series.collect(), format, finest }.draw()
    };
    ui::block("halves", plots.iter().map(chart).collect::<Html>())
}

fn mean_duration(counts: &Counts) -> f64 {
    counts.duration_us as f64 / counts.ended.max(1) as f64
}

fn shares(title: &str, shares: &[Share], named: fn(&str) -> Html) -> Html {
    let calls = |counts: &Counts| counts.allowed + counts.refused;
    let most = shares.iter().map(|share| calls(&share.counts)).max().unwrap_or(0).max(1);
    let row = |Share { name, counts }: &Share| {
        [
            named(name),
            ui::meter("accent", "Calls, against the busiest", calls(counts) as f64 / most as f64),
            ui::count(calls(counts)).into(),
            ui::count(counts.refused).into(),
            ui::count(counts.failed).into(),
            if counts.ended > 0 {
                ui::duration(mean_duration(counts)).into()
            } else {
                ui::nothing()
            },
            ui::count(counts.input_tokens + counts.output_tokens).into(),
            ui::dollars(counts.cost_cents).into(),
        ]
    };
    let headings =
        ["Name", "Share", "#Calls", "#Refused", "#Failed", "#Mean time", "#Tokens", "#Spend"];
    (!shares.is_empty())
        .then(|| ui::card(title, ui::table(headings, shares.iter().map(row))))
        .into()
}
