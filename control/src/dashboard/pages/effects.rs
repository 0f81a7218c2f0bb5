//! What a change would have done to past calls.

use ferrule_engine::history::{Change, Comparison, Group, Outcome};

use crate::dashboard::ui::{self, Html, html};

pub(super) fn card(comparison: &Comparison) -> Html {
    ui::block("effects", ui::card("On past traffic", told(comparison)))
}

pub(super) fn told(comparison: &Comparison) -> Html {
    let count = |outcome: Outcome| {
        comparison
            .groups
            .iter()
            .filter(|group| group.now == outcome)
            .map(|group| group.count)
            .sum::<u64>()
    };
    let counts = [
        (Outcome::Deny, "refused"),
        (Outcome::Approve, "held for approval"),
        (Outcome::Allow, "let through"),
        (Outcome::Undetermined, "undetermined, as redaction hid what decides them"),
    ];
    let changes: Vec<String> = counts
        .into_iter()
        .filter(|(outcome, _)| count(*outcome) > 0)
        .map(|(outcome, what)| format!("{} {what}", ui::count(count(outcome))))
        .collect();
    let summary = match (comparison.calls, changes.as_slice()) {
        (0, _) => ui::notice("plain", "There are no past calls to try this on."),
        (calls, []) => ui::notice(
            "good",
            format!("Nothing would change in the latest {}.", ui::several(calls, "call")),
        ),
        (calls, changes) => ui::notice(
            "warn",
            format!(
                "Of the latest {}, these would have gone otherwise: {}.",
                ui::several(calls, "call"),
                changes.join(", ")
            ),
        ),
    };
    let groups = (!comparison.groups.is_empty()).then(|| {
        ui::block("list", comparison.groups.iter().enumerate().map(group).collect::<Html>())
    });
    html![summary, groups]
}

fn group((place, group): (usize, &Group)) -> Html {
    let gist = group
        .examples
        .first()
        .map(|example| &example.message)
        .filter(|message| !message.is_empty())
        .map(|message| ui::span("clamped", ui::prose(message)));
    let summary = html![
        ui::stack(
            html![ui::strong(ui::several(group.count, "call")), " ", ui::code(&group.rule)],
            gist
        ),
        ui::span("", html![ui::badge(&group.was), " → ", ui::badge(&group.now)])
    ];
    let example = |call: &Change| {
        ui::stack(
            ui::dotted([
                ui::code(&call.tool),
                ui::run_link(&call.run),
                call.time.map(ui::ago).into(),
            ]),
            ui::code(&call.arguments),
        )
    };
    ui::fold(
        format!("effect-{place}"),
        summary,
        group.examples.iter().map(example).collect::<Html>(),
    )
}
