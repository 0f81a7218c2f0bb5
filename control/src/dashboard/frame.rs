//! What is around every page.

use askama::Template;
use ferrule_api::approvals::Approval;

use super::{
    assets,
    serve::Reply,
    ui::{self, Html, html},
    visit::Visit,
};
use crate::error::{Error, Result};

/// A heading, and under it each page's path, name and icon.
type Section = (&'static str, &'static [(&'static str, &'static str, &'static str)]);

const SECTIONS: [Section; 3] = [
    (
        "Watch",
        &[
            ("/overview", "Overview", "M2 2h5v6H2zM9 2h5v3H9zM9 7h5v7H9zM2 10h5v4H2z"),
            (
                "/approvals",
                "Approvals",
                "M8 14A6 6 0 1 0 8 2a6 6 0 0 0 0 12zM5.5 8l1.8 1.8 3.2-3.6",
            ),
            ("/runs", "Runs", "M4 2.5v11l9-5.5z"),
            (
                "/threats",
                "Threats",
                "M8 1.8l5 1.9v4c0 3-2 5.3-5 6.5-3-1.2-5-3.5-5-6.5v-4zM8 5v3.2M8 10.5v.1",
            ),
            ("/analytics", "Analytics", "M2 2v12h12M5.5 11V8M8.5 11V4.5M11.5 11V6.5"),
        ],
    ),
    (
        "Govern",
        &[
            ("/policies", "Policies", "M3.5 2h6l3 3v9h-9zM6 8h4M6 11h4"),
            ("/agents", "Agents", "M3 5.5h10V13H3zM8 5.5v-3M6 8.5v1M10 8.5v1"),
            (
                "/evals",
                "Evals",
                "M6 2h4M6.8 2v4.5L3 13.2a.6.6 0 0 0 .5.8h9a.6.6 0 0 0 .5-.8L9.2 6.5V2M4.8 10.5h6.4",
            ),
            ("/tools", "Tools", "M6 2v3M10 2v3M4 5h8v2.5a4 4 0 0 1-8 0zM8 11.5V14"),
            (
                "/workflows",
                "Workflows",
                "M6 2h4v3.5H6zM2 10.5h4V14H2zM10 10.5h4V14h-4zM8 5.5V8M4 10.5V8h8v2.5",
            ),
        ],
    ),
    (
        "Operate",
        &[
            ("/audit", "Audit", "M5.5 4H14M5.5 8H14M5.5 12H14M2.5 4h.1M2.5 8h.1M2.5 12h.1"),
            ("/sidecars", "Sidecars", "M2 3h12v4H2zM2 9h12v4H2zM4.5 5h.1M4.5 11h.1"),
            ("/logs", "Logs", "M2 3h12v10H2zM4.8 6.2L7 8l-2.2 1.8M8.5 10H11"),
            (
                "/settings",
                "Settings",
                "M2 5h6M12 5h2M2 11h2M8 11h6M10 7a2 2 0 1 0 0-4 2 2 0 0 0 0 4zM6 13a2 2 0 1 0 0-4 2 2 0 0 0 0 4z",
            ),
        ],
    ),
];

/// What `?done=` may say. The address chooses among these, and so cannot put its own words on a page.
const DONE: [(&str, &str); 12] = [
    ("approved", "Your approval is recorded, and that call may run once."),
    ("rejected", "Your rejection is recorded, and the agent is told."),
    ("cancelled", "The run is cancelled."),
    ("published", "Published."),
    ("paused", "Paused. Its proxies refuse every call."),
    ("resumed", "The pause has ended."),
    ("accepted", "Accepted. Its proxies pin the new definition."),
    ("switched", "The mode is on its way to every proxy."),
    ("revoked", "The key is revoked."),
    ("saved", "Saved."),
    ("promoted", "The challenger is live."),
    ("recorded", "Your verdict is recorded. Nothing else has changed."),
];

#[derive(Default)]
pub(super) struct Page {
    pub(super) title: String,
    /// Under the title.
    pub(super) lead: Html,
    pub(super) actions: Html,
    pub(super) body: Html,
    /// Where its live parts come from, if not from its own address.
    pub(super) source: Option<String>,
    /// It shows something that changes with no event.
    pub(super) polls: bool,
}

impl Page {
    pub(super) fn new(
        title: impl Into<String>,
        lead: impl Into<Html>,
        body: impl Into<Html>,
    ) -> Self {
        Self { title: title.into(), lead: lead.into(), body: body.into(), ..Self::default() }
    }

    pub(super) fn with_actions(self, actions: Html) -> Self {
        Self { actions, ..self }
    }

    pub(super) fn reply(self) -> Result<Reply> {
        Ok(Reply::Page(Box::new(self)))
    }

    pub(super) fn of_error(error: Error, request_id: &str) -> Self {
        let Error { status, message, .. } = error.for_caller(request_id);
        let body = html![
            ui::notice("bad", ui::sentence(&message)),
            ui::block("row", ui::link_button("/overview", "Go to the overview"))
        ];
        Self {
            source: Some(String::new()),
            ..Self::new(status.canonical_reason().unwrap_or("Error"), ui::code(request_id), body)
        }
    }
}

#[derive(Template)]
#[template(path = "frame.html")]
struct Frame<'a> {
    page: Page,
    title: Html,
    version: &'a str,
    around: Option<Around>,
}

struct Around {
    sections: [Section; 3],
    current: String,
    /// The list that a page of one thing belongs to.
    parent: Option<&'static str>,
    pending: u64,
    who: Html,
    role: &'static str,
    sign_out: Html,
    done: Option<&'static str>,
    seq: u64,
    source: String,
}

impl Around {
    fn is_at(&self, path: &str) -> bool {
        self.current == path
    }
}

pub(super) async fn draw(visit: &Visit, page: Page, seq: u64) -> Html {
    let current = format!("/{}", visit.path.split('/').nth(1).unwrap_or_default());
    let listed = SECTIONS.iter().flat_map(|(_, pages)| *pages).find(|(path, ..)| *path == current);
    let around = Around {
        sections: SECTIONS,
        parent: listed.map(|(_, name, _)| *name).filter(|name| *name != page.title),
        current,
        pending: visit
            .get::<ferrule_api::Page<Approval>>("/v1/approvals?limit=1&brief=true")
            .await
            .map_or(0, |page| page.total),
        who: visit.caller.name.as_ref().unwrap_or(&visit.caller.id).into(),
        role: visit.caller.role.name(),
        sign_out: visit.form("inline", "/sign-out", ui::button("quiet", "", "", "Sign out")),
        done: DONE
            .iter()
            .find(|(word, _)| *word == visit.field("done"))
            .map(|(_, message)| *message),
        seq,
        source: page
            .source
            .clone()
            .or_else(|| (!visit.is_post).then(|| visit.with("cursor", visit.field("cursor"))))
            .unwrap_or_default(),
    };
    Html::of(&Frame {
        title: page.title.as_str().into(),
        page,
        version: &assets::VERSION,
        around: Some(around),
    })
}

/// For someone who is not signed in.
pub(super) fn draw_alone(page: Page) -> Html {
    Html::of(&Frame {
        title: page.title.as_str().into(),
        page,
        version: &assets::VERSION,
        around: None,
    })
}
