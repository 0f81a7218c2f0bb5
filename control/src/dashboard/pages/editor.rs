//! Editing a policy or an agent's file: checking, trying on past calls, publishing, rolling back.

use ferrule_api::{
    Client,
    registry::{Checked, Draft, Entry, Source, SourceProblem, Version},
};

use super::{
    effects,
    versions::{self, AGENT, POLICY, Shelf, text_of},
};
use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::{Error, Result},
};

const FIRST_DRAFT: &str = "# What nothing allows is denied.\nallowed_tools: [read_*, list_*]\napproval_required: [write_file]\n";

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /policies/-/new", create);
    pages.add("POST /policies/-/new", create);
    pages.add("GET /policies/{id}/edit", |visit| edit(visit, POLICY));
    pages.add("POST /policies/{id}/edit", |visit| edit(visit, POLICY));
    pages.add("POST /policies/{id}/roll-back", |visit| roll_back(visit, POLICY));
    pages.add("GET /agents/{id}/edit", |visit| edit(visit, AGENT));
    pages.add("POST /agents/{id}/edit", |visit| edit(visit, AGENT));
    pages.add("POST /agents/{id}/roll-back", |visit| roll_back(visit, AGENT));
}

/// A draft, and what has been found out about it. Whatever goes wrong, its text is shown again.
struct Work {
    source: String,
    is_valid: bool,
    problems: Html,
}

impl Work {
    async fn of(visit: &Visit, stored: String) -> Result<Self> {
        // A browser sends every line end as CRLF.
        let source =
            if visit.is_post { visit.field("source").replace("\r\n", "\n") } else { stored };
        let mut work = Self { is_valid: false, problems: Html::default(), source: source.clone() };
        if let Some(Checked { valid, problems }) =
            work.unless_refused(visit.send("POST /v1/policies/check", &Source { source }).await)?
        {
            let shown = problems.iter().map(|problem| work.problem(problem)).collect();
            (work.is_valid, work.problems) =
                (valid, ui::or_else(shown, ui::notice("good", "The file is valid.")));
        }
        Ok(work)
    }

    fn is_to(&self, visit: &Visit, intent: &str) -> bool {
        self.is_valid && visit.is_post && visit.field("intent") == intent
    }

    fn unless_refused<T>(&mut self, answer: Result<T>) -> Result<Option<T>> {
        match answer {
            Err(error) if error.status.is_client_error() => {
                self.problems = ui::notice("bad", ui::sentence(&error.message))
            }
            answer => return answer.map(Some),
        }
        Ok(None)
    }

    fn problem(&self, problem: &SourceProblem) -> Html {
        let line = self.source.split('\n').nth(problem.line.saturating_sub(1)).unwrap_or_default();
        let (before, rest) = line.split_at(
            line.char_indices()
                .nth(problem.column.saturating_sub(1))
                .map_or(line.len(), |(at, _)| at),
        );
        let (word, after) = rest
            .split_at(rest.find([' ', ':', ',', ']']).filter(|end| *end > 0).unwrap_or(rest.len()));
        let help = problem.help.as_ref().map(|help| html![" ", ui::sentence(help)]);
        let content = html![
            ui::strong(format!("Line {}: ", problem.line)),
            ui::sentence(&problem.message),
            help,
            (!line.is_empty()).then(|| ui::pre(html![before, ui::mark(word), after]))
        ];
        ui::problem(if problem.is_error { "bad" } else { "warn" }, problem.line, content)
    }

    fn form(self, visit: &Visit, fields: Html) -> Html {
        visit.form(
            "card flow",
            &visit.path,
            html![
                ui::editor(self.source),
                ui::live("problems", self.problems),
                ui::block("across", fields)
            ],
        )
    }
}

fn page(title: String, lead: impl Into<Html>, body: Html) -> Result<Reply> {
    Page { source: Some(String::new()), ..Page::new(title, lead, body) }.reply()
}

async fn create(visit: Visit) -> Result<Reply> {
    let mut work = Work::of(&visit, FIRST_DRAFT.into()).await?;
    if work.is_to(&visit, "publish") {
        let draft = Draft {
            name: visit.optional("name").map(String::from),
            source: Some(work.source.clone()),
            ..Draft::default()
        };
        if let Some(policy) =
            work.unless_refused(visit.send::<Entry>("POST /v1/policies", &draft).await)?
        {
            return Ok(Reply::Go(format!(
                "/policies/{}?done=published",
                Client::segment(&policy.name)
            )));
        }
    }
    let fields = html![
        ui::input("text", "name", "Name", visit.field("name"), ""),
        ui::button("primary", "intent", "publish", "Publish")
    ];
    page(
        "New policy".into(),
        html!["Agents use it with ", ui::code("policy: NAME"), "."],
        work.form(&visit, fields),
    )
}

async fn edit(visit: Visit, shelf: Shelf) -> Result<Reply> {
    let path = format!("{}/{}", shelf.api, visit.id);
    let entry: Entry = visit.get(&path).await?;
    let stored = text_of(entry.source.as_ref(), &entry.spec)?;
    let (mut work, made_from) = (
        Work::of(&visit, stored.clone()).await?,
        visit.number("version")?.unwrap_or(entry.version),
    );
    // Someone has published meanwhile. The difference below shows what this draft would undo.
    let is_stale = made_from != entry.version && visit.field("intent") != "check";
    if work.is_to(&visit, "publish") && !is_stale {
        let changelog = visit.optional("changelog").map(String::from);
        let draft = Draft {
            source: Some(work.source.clone()),
            changelog,
            expected_version: Some(made_from),
            ..Draft::default()
        };
        if work.unless_refused(visit.act(&shelf.publishing(&visit), &draft).await)?.is_some() {
            return versions::published(&visit, &shelf).await;
        }
    }
    let mut tried = None;
    if work.is_to(&visit, "preview") {
        tried = work.unless_refused(
            visit
                .send(&format!("POST {path}/preview"), &Source { source: work.source.clone() })
                .await,
        )?;
    }
    let difference =
        Some(ui::diff(&stored, &work.source, Some(2))).filter(|difference| !difference.is_empty());
    let guidance = "Try the draft to see which of the latest 10,000 calls it would decide otherwise. Nothing changes until you publish.";
    let results = html![
        tried
            .as_ref()
            .map_or_else(|| ui::card("On past traffic", ui::muted(guidance)), effects::card),
        difference
            .map(|difference| ui::card(format!("Against version {}", entry.version), difference)),
    ];
    let may_publish = visit.may(&shelf.publishing(&visit));
    let fields = html![
        ui::hidden("version", entry.version.to_string()),
        may_publish.then(|| ui::input(
            "text",
            "changelog",
            "What changed",
            visit.field("changelog"),
            ""
        )),
        ui::button("plain", "intent", "preview", "Try on past calls"),
        may_publish.then(|| ui::button("primary", "intent", "publish", "Publish")),
    ];
    let stale = is_stale.then(|| ui::notice("warn", format!("Version {} was published while you edited. Your draft is not published; see how it differs, and publish again.", entry.version)));
    let lead = html![
        "A draft from ",
        ui::link(format!("{}/{}", shelf.pages, visit.id), format!("version {}", entry.version)),
        "."
    ];
    page(
        format!("Edit {}", entry.name),
        lead,
        html![
            stale,
            ui::block("halves", html![work.form(&visit, fields), ui::block("flow", results)])
        ],
    )
}

/// The old file becomes the next version, so the history only grows.
async fn roll_back(visit: Visit, shelf: Shelf) -> Result<Reply> {
    let number = visit.number("to")?.unwrap_or_default();
    let found = visit
        .items::<Version>(&format!(
            "{}/{}/versions?limit=1&cursor={}",
            shelf.api,
            visit.id,
            number.saturating_add(1)
        ))
        .await?;
    let old = found
        .into_iter()
        .find(|old| old.version == number)
        .ok_or_else(|| Error::not_found("there is no such version"))?;
    let source = Some(text_of(old.source.as_ref(), &old.spec)?);
    let draft = Draft {
        source,
        changelog: Some(format!("Back to version {number}")),
        expected_version: visit.number("version")?,
        ..Draft::default()
    };
    visit.act(&shelf.publishing(&visit), &draft).await?;
    versions::published(&visit, &shelf).await
}
