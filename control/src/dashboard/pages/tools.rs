//! Tools and their servers, and the definitions that wait for review.

use ferrule_api::{
    Page as Listing, Raw,
    definitions::Definition,
    registry::{Entry, Of, Servers, Tools},
};
use ferrule_engine::json::{Json, Strictness, outline};

use crate::{
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::Result,
};

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /tools", list);
    pages.add("POST /tools/{id}/accept", accept);
}

async fn accept(visit: Visit) -> Result<Reply> {
    visit.act(&format!("POST /v1/definitions/{}/accept", visit.id), &()).await?;
    Ok(Reply::Go("/tools?done=accepted".into()))
}

async fn list(visit: Visit) -> Result<Reply> {
    let waiting = ui::address("/v1/definitions?limit=5", &[("cursor", visit.field("review"))]);
    let (changed, tools, servers) = tokio::try_join!(
        visit.get::<Listing<Definition>>(&waiting),
        visit.filtered::<Listing<Of<Tools>>>("/v1/registry/tools", &[]),
        visit.items::<Of<Servers>>("/v1/registry/mcp-servers"),
    )?;
    let more = changed.next_cursor.as_ref().map(|cursor| {
        ui::block(
            "pager",
            ui::link_button(
                visit.with("review", cursor),
                format!("More of the {} to review", changed.total),
            ),
        )
    });
    let tool = |Of(tool, _): &Of<Tools>| {
        let name = tool.name.split_once('/').map_or(&*tool.name, |(_, name)| name);
        row(tool, ui::link(ui::address("/audit", &[("tool", name)]), ui::code(&tool.name)))
    };
    let headings = |name| [name, "#Calls", "#Refused", "#Findings in calls", "#Last call"];
    let catalogue = match tools.items.is_empty() {
        true => ui::empty(
            "No tools yet",
            "A tool is listed once a call to it has been allowed.",
            super::sidecars::ATTACH,
        ),
        false => html![
            ui::card("Tools", ui::table(headings("Tool"), tools.items.iter().map(tool))),
            visit.pager(&tools, "More"),
            (!servers.is_empty()).then(|| ui::card(
                "Servers",
                ui::table(
                    headings("Server"),
                    servers.iter().map(|Of(server, _)| row(server, ui::code(&server.name)))
                )
            )),
        ],
    };
    // Not live, so that no other definition slips under the pointer of one who is about to accept.
    let reviews: Html = changed.items.iter().map(|definition| review(&visit, definition)).collect();
    let lead = format!(
        "{} to review. Counts are over all time.",
        ui::several(changed.total, "definition")
    );
    Page::new("Tools", lead, html![reviews, more, ui::live("tools", catalogue)]).reply()
}

fn row(entry: &Entry, name: Html) -> [Html; 5] {
    let [calls, refused, threats] =
        [entry.calls, entry.refused, entry.threats].map(|count| ui::count(count).into());
    [
        ui::stack(name, entry.description.as_ref()),
        calls,
        refused,
        threats,
        entry.last_used_at.map_or_else(ui::nothing, ui::ago),
    ]
}

fn review(visit: &Visit, definition: &Definition) -> Html {
    let lines = |json: &Raw| {
        outline(Json::parse(json.get().as_bytes(), Strictness::LENIENT).unwrap_or(Json::NULL))
            .join("\n")
            + "\n"
    };
    let difference = ui::diff(
        &definition.pinned.as_ref().map(lines).unwrap_or_default(),
        &lines(&definition.listed),
        Some(3),
    );
    let effect = if definition.is_held {
        "Calls to it are refused until it is accepted."
    } else {
        "Its policy is in shadow, so calls to it still run."
    };
    let title = html![
        ui::code(format!("{}/{}", definition.server, definition.tool)),
        if definition.pinned.is_some() { " has changed" } else { " is suspect" }
    ];
    let accept = visit.action(
        &format!("POST /v1/definitions/{}/accept", definition.id),
        &format!("/tools/{}/accept", definition.id),
        "plain",
        "Accept this definition",
        "The model will read this definition. Accept it?",
    );
    ui::card_with(
        title,
        ui::muted(ui::dotted([html![&definition.agent], ui::ago(definition.created_at)])),
        html![
            ui::notice("warn", format!("The inspection found {}. {effect}", definition.reason)),
            ui::or_else(difference, ui::muted("The difference is in a masked credential.")),
            accept,
        ],
    )
}
