//! What needs a person now, and then how things have gone.

use ferrule_api::{
    Page as Listing, approvals::Approval, definitions::Definition, jobs::Job, sidecar::Sidecar,
    usage::UsageReport,
};

use super::{agents, analytics, approvals, runs};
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
    pages.add("GET /", |_| async { Ok(Reply::Go("/overview".into())) });
    pages.add("GET /overview", show);
}

async fn show(visit: Visit) -> Result<Reply> {
    let (names, usage, recent, needs) = tokio::try_join!(
        agents::names(&visit),
        visit.filtered::<UsageReport>("/v1/usage", &["range"]),
        visit.items("/v1/runs?limit=5"),
        needs(&visit),
    )?;
    let body = match names.is_empty() {
        true => agents::none_yet(),
        false => html![
            ui::card("Needs you", ui::or_else(needs, ui::muted("Nothing waits for a person."))),
            ui::block("row spread", html![ui::strong("Activity"), analytics::ranges(&visit)]),
            analytics::headline(&usage),
            analytics::charts(&usage, analytics::OF_THE_OVERVIEW),
            (!recent.is_empty()).then(|| ui::card_with(
                "Latest runs",
                ui::link("/runs", "All runs"),
                runs::table(&recent)
            )),
        ],
    };
    Page::new("Overview", "", ui::live("overview", body)).reply()
}

async fn needs(visit: &Visit) -> Result<Html> {
    let (pending, changed, dead, silent, live) = tokio::try_join!(
        visit.get::<Listing<Approval>>("/v1/approvals?limit=4&brief=true&oldest_first=true"),
        visit.get::<Listing<Definition>>("/v1/definitions?limit=1"),
        visit.get::<Listing<Job>>("/v1/jobs?state=dead&limit=1"),
        visit.get::<Listing<Sidecar>>("/v1/sidecars?state=silent&limit=1"),
        visit.items::<Sidecar>("/v1/sidecars?state=live&limit=200"),
    )?;
    let troubled = live.iter().filter(|sidecar| sidecar.problem.is_some()).count() as u64;
    let more = pending.total.saturating_sub(pending.items.len() as u64);
    let others = [
        (more, "/approvals", "more request", "for approval", "pending"),
        (changed.total, "/tools", "tool definition", "to review", "pending"),
        (dead.total, "/runs?status=failed", "run", "that workers gave up on", "failed"),
        (troubled, "/sidecars?state=live", "sidecar", "refusing the latest policy", "error"),
        (silent.total, "/sidecars?state=silent", "sidecar", "not heard from", "silent"),
    ];
    let others = others.into_iter().filter(|(count, ..)| *count > 0).map(
        |(count, href, noun, what, state)| {
            ui::choice(
                href,
                false,
                html![
                    ui::stack(format!("{} {what}", ui::several(count, noun)), ""),
                    ui::badge(state)
                ],
            )
        },
    );
    let rows: Html = pending
        .items
        .iter()
        .map(|approval| approvals::row(approval, false))
        .chain(others)
        .collect();
    Ok((!rows.is_empty()).then(|| ui::block("list", rows)).into())
}
