//! The switch between shadow and enforce, which first shows what it would change.

use ferrule_api::security::{AirlockConfig, AirlockView};
use ferrule_engine::history::Comparison;
use serde_json::{Map, Value};

use super::effects;
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::{Error, Result},
};

const CONFIG: &str = "/v1/security/config";

/// Each mode that the tenant can set, what to do to get it, and what it means.
const MODES: [(&str, &str, &str); 3] = [
    (
        "enforce",
        "Enforce everywhere",
        "Every agent's Airlock refuses what scores 60 or more, whatever its policy's mode.",
    ),
    (
        "shadow",
        "Shadow everywhere",
        "Every agent's Airlock only logs. Lists, rules and budgets still bind.",
    ),
    (
        "",
        "Leave it to each policy",
        "Each policy sets its own mode, which is shadow unless it says otherwise.",
    ),
];

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /threats/mode", preview);
    pages.add("POST /threats/mode", change);
}

pub(super) async fn switch(visit: &Visit) -> Result<Html> {
    let config: AirlockView = visit.get(CONFIG).await?;
    let current = config.overrides.get("mode").and_then(Value::as_str).unwrap_or_default();
    let meaning = MODES.iter().find(|(mode, ..)| *mode == current).map(|(.., meaning)| *meaning);
    let others = MODES.iter().filter(|(mode, ..)| *mode != current).map(|(mode, label, _)| {
        ui::link_button(ui::address("/threats/mode", &[("to", mode)]), format!("{label}…"))
    });
    let state = ui::stack(
        html![
            ui::strong("Mode "),
            ui::badge(if current.is_empty() { "by_policy" } else { current })
        ],
        meaning,
    );
    Ok(ui::block("card row spread", html![state, ui::block("row", others.collect::<Html>())]))
}

fn wanted(visit: &Visit) -> Result<(AirlockConfig, &'static str, &'static str)> {
    let (mode, label, meaning) = MODES
        .into_iter()
        .find(|(mode, ..)| *mode == visit.field("to"))
        .ok_or_else(|| Error::bad_request("the modes are shadow and enforce"))?;
    let settings =
        Map::from_iter([("mode".into(), Some(mode).filter(|mode| !mode.is_empty()).into())]);
    Ok((AirlockConfig { version: visit.number("version")?, settings }, label, meaning))
}

async fn preview(visit: Visit) -> Result<Reply> {
    let ((change, label, meaning), current) =
        (wanted(&visit)?, visit.get::<AirlockView>(CONFIG).await?);
    let mut comparison: Comparison = visit.send(&format!("POST {CONFIG}/preview"), &change).await?;
    // The rest differs because policies have changed since those calls.
    comparison
        .groups
        .retain(|group| group.rule.trim_start_matches("no longer ").starts_with("airlock"));
    let fields = html![
        ui::hidden("to", visit.field("to")),
        ui::hidden("version", current.version.to_string()),
        ui::button("primary", "", "", label),
        ui::link_button("/threats", "Keep it as it is")
    ];
    let confirm = match visit.may(&format!("PUT {CONFIG}")) {
        true => visit.form("row", "/threats/mode", fields),
        false => ui::notice("plain", "Only an operator or an admin can change the mode."),
    };
    // Replaying again at each event would be work for nothing.
    Page {
        source: Some(String::new()),
        ..Page::new(label, meaning, html![effects::card(&comparison), confirm])
    }
    .reply()
}

async fn change(visit: Visit) -> Result<Reply> {
    visit.act(&format!("PUT {CONFIG}"), &wanted(&visit)?.0).await?;
    Ok(Reply::Go("/threats?done=switched".into()))
}
