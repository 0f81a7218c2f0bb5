//! The file of an agent or a policy, and what it was before.

use ferrule_api::registry::{Agents, Entry, Kind, Policies, Version};
use serde_json::Value;

use crate::{
    catalog,
    dashboard::{
        serve::Reply,
        ui::{self, Html, html},
        visit::Visit,
    },
    error::Result,
};

const SHOWN: usize = 10;

/// Where one kind of file is, among the pages and in the API.
pub(super) struct Shelf {
    pub(super) pages: &'static str,
    pub(super) api: &'static str,
}

pub(super) const AGENT: Shelf = Shelf { pages: "/agents", api: Agents::PATH };
pub(super) const POLICY: Shelf = Shelf { pages: "/policies", api: Policies::PATH };

impl Shelf {
    pub(super) fn publishing(&self, visit: &Visit) -> String {
        format!("POST {}/{}/versions", self.api, visit.id)
    }
}

/// A challenger is not published yet, and its page says so.
pub(super) async fn published(visit: &Visit, shelf: &Shelf) -> Result<Reply> {
    let entry: Entry = visit.get(&format!("{}/{}", shelf.api, visit.id)).await?;
    let done = if entry.challenger_id.is_some() { "saved" } else { "published" };
    Ok(Reply::Go(format!("{}/{}?done={done}", shelf.pages, visit.id)))
}

/// One that was given as fields has no file, and reads as JSON.
pub(super) fn text_of(source: Option<&String>, spec: &Value) -> Result<String> {
    source
        .cloned()
        .map_or_else(|| catalog::as_document(&spec.as_object().cloned().unwrap_or_default()), Ok)
        .map(|text| text.replace("\r\n", "\n"))
}

pub(super) fn current(entry: &Entry) -> Result<Html> {
    Ok(ui::card("File", ui::file(text_of(entry.source.as_ref(), &entry.spec)?)))
}

pub(super) fn edit_link(visit: &Visit, shelf: &Shelf) -> Html {
    ui::primary_link(
        format!("{}/{}/edit", shelf.pages, visit.id),
        if visit.may(&shelf.publishing(visit)) { "Edit" } else { "Try a draft" },
    )
}

pub(super) async fn history(visit: &Visit, shelf: &Shelf, entry: &Entry) -> Result<Html> {
    let cursor = visit.number("before")?.map(|version| version.to_string()).unwrap_or_default();
    let versions: Vec<Version> = visit
        .items(&ui::address(
            &format!("{}/{}/versions?limit={}", shelf.api, visit.id, SHOWN + 1),
            &[("cursor", &cursor)],
        ))
        .await?;
    let texts = versions
        .iter()
        .map(|version| text_of(version.source.as_ref(), &version.spec))
        .collect::<Result<Vec<_>>>()?;
    let row = |(place, (version, text)): (usize, (&Version, &String))| {
        let (number, is_current) = (version.version.to_string(), version.version == entry.version);
        let about = ui::dotted([
            version.changelog.as_ref().into(),
            html!["by ", ui::code(ui::short_id(&version.created_by))],
        ]);
        let summary = html![
            ui::stack(ui::strong(format!("Version {number}")), about),
            is_current.then(|| ui::badge("current")),
            (entry.challenger_id.as_ref() == Some(&version.id)).then(|| ui::badge("challenger")),
            ui::muted(ui::ago(version.created_at))
        ];
        let back =
            (version.version < entry.version && visit.may(&shelf.publishing(visit))).then(|| {
                visit.form(
                    "row",
                    &format!("{}/{}/roll-back", shelf.pages, visit.id),
                    html![
                        ui::hidden("to", &number),
                        ui::hidden("version", entry.version.to_string()),
                        ui::asking_button(
                            "plain",
                            format!("Roll back to version {number}"),
                            format!(
                                "Publish version {number} again, as version {}?",
                                entry.version + 1
                            )
                        ),
                    ],
                )
            });
        let difference = ui::diff(texts.get(place + 1).map_or("", String::as_str), text, Some(3));
        ui::fold(
            format!("version-{number}"),
            summary,
            html![ui::or_else(difference, ui::muted("The file is as it was.")), back],
        )
    };
    let older = versions
        .get(SHOWN)
        .map(|next| ui::link(visit.with("before", &(next.version + 1).to_string()), "Older"));
    Ok(ui::card_with(
        "Versions",
        older,
        ui::block(
            "list",
            versions.iter().zip(&texts).enumerate().take(SHOWN).map(row).collect::<Html>(),
        ),
    ))
}
