//! The service's recent log.

use ferrule_api::logs::{LogLine, Logs};

use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, html},
        visit::Visit,
    },
    error::Result,
};

const FILTERS: [&str; 2] = ["search", "level"];

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /logs", list);
}

async fn list(visit: Visit) -> Result<Reply> {
    let Logs { lines } = visit.filtered("/v1/logs", &FILTERS).await?;
    let row = |line: &LogLine| {
        [ui::clock(line.time), ui::badge(&line.level), ui::stack(ui::code(&line.message), "")]
    };
    let none = ui::empty(
        "Nothing is logged",
        "Requests that control refuses show here. What agents do is in the audit.",
        "ferrule audit list",
    );
    let table = ui::or_else(
        ui::table(["Time, UTC", "Level", "Message"], lines.iter().map(row)),
        if visit.has_any(&FILTERS) { ui::no_match() } else { none },
    );
    let filters = visit.filters(html![
        visit.text_filter("search", "Search", "Any text"),
        visit.choice("level", "Level", ["error", "warning", "info"])
    ]);
    let lead =
        "The latest lines of the replica that answered, redacted. They are kept until it restarts.";
    Page { polls: true, ..Page::new("Logs", lead, html![filters, ui::live("lines", table)]) }
        .reply()
}
