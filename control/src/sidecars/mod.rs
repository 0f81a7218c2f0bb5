//! The proxies that are attached: who they are, what they are told, and what they report.

mod attach;
mod ingest;
mod leases;
mod pools;
mod shipped;
mod watch;

use ferrule_api::{
    Page,
    approvals::{Approval, Claim},
    sidecar::{Sidecar, SidecarFilter, SidecarState},
};
use ferrule_engine::{Digest, Usage};
pub(crate) use ingest::take_in;
use jiff::{SignedDuration, Timestamp};
pub(crate) use leases::{spend, what_is_left};
use serde::Deserialize;
pub(crate) use shipped::{BUDGET_EXCEEDED, Batch, THREAT_DETECTED};
pub(crate) use watch::current_view;

use crate::{
    approvals::{claimant, join_or_open},
    caller::{READERS, RUN_READERS, SIDECARS},
    catalog,
    error::Result,
    queue,
    runs::Source,
    store::{Listing, On, Order, Sql, Word, sql},
    tx::{Actor, Tx},
    web::{Body, Ctx, Json, List, Routes},
};

const SILENT_AFTER: SignedDuration = SignedDuration::from_secs(30);
const ROWS: &str =
    "FROM sidecars s JOIN agents a ON a.id = s.agent_id JOIN entries e ON e.id = s.agent_id";

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/sidecars",
        READERS,
        "List proxies, with their policy generation, last contact and backlog",
        list,
    );
    routes.add("GET /v1/sidecars/{sidecar_id}", READERS, "Get a proxy", get);
    routes.add(
        "GET /v1/runs/{run_id}/budgets",
        RUN_READERS,
        "List the budgets that a run draws on, and what is spent of each",
        pools::list,
    );
    routes.add(
        "POST /v1/sidecars",
        SIDECARS,
        "Attach to a run, and get the agent's bundle",
        attach::attach,
    );
    routes.add(
        "GET /v1/sidecars/{sidecar_id}/watch",
        SIDECARS,
        "Follow the bundle and the run: a line for each change, and blank ones between",
        watch::watch,
    );
    routes.add(
        "POST /v1/sidecars/{sidecar_id}/report",
        SIDECARS,
        "Report status, and renew slices of budget",
        leases::report,
    );
    routes.add(
        "POST /v1/sidecars/{sidecar_id}/journal",
        SIDECARS,
        "Ship journal records; those that control has already are passed over",
        ingest::ingest,
    );
    routes.add(
        "POST /v1/sidecars/{sidecar_id}/approvals",
        SIDECARS,
        "Join or open the request for a call; `approved` means that this claim has used it",
        claim_approval,
    );
}

/// What control keeps of a sidecar beside what it lists.
#[derive(Deserialize)]
pub(crate) struct Row {
    id: String,
    pub(crate) agent_id: String,
    pub(crate) run_id: String,
    /// Whether it is a worker's gate for that run.
    pub(crate) driven: bool,
    owns_run: bool,
    state: SidecarState,

    shipped: u64,
    shipped_hash: Digest,
    /// By its journal.
    usage: Usage,
    reported_usage: Usage,
}

impl Row {
    fn source(&self) -> Source<'_> {
        Source { id: &self.id, agent_id: &self.agent_id, run_id: &self.run_id, driven: self.driven }
    }

    pub(crate) async fn check_lease(&self, tx: &mut Tx) -> Result<()> {
        if self.driven { queue::check_gate(tx, &self.run_id, &self.id).await } else { Ok(()) }
    }
}

pub(crate) async fn row<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Row> {
    sql!("SELECT * FROM sidecars WHERE id = ?", id).one(on).await
}

pub(crate) fn heard_since() -> Timestamp {
    Timestamp::now() - SILENT_AFTER
}

fn state() -> Sql {
    sql!(
        "CASE WHEN s.state = 'live' AND s.last_contact_at < ? THEN 'silent' ELSE s.state END",
        heard_since()
    )
}

fn columns() -> Sql {
    let own = "s.id, s.agent_id, s.run_id, s.host, s.version, s.generation, s.problem, s.shipped, s.backlog, s.created_at, s.last_contact_at,";
    sql!(own)
        .then(sql!("e.name AS agent, a.generation AS latest_generation,"))
        .then(state())
        .then(sql!("AS state"))
}

async fn list(ctx: Ctx, List(filter, paging): List<SidecarFilter>) -> Result<Json<Page<Sidecar>>> {
    let rows = sql!(ROWS)
        .then(sql!("WHERE s.tenant_id = ?", ctx.tenant_id()))
        .and("s.agent_id = ?", catalog::optional_agent_id(&ctx, filter.agent_id.as_deref()).await?)
        .and("s.run_id = ?", filter.run_id)
        .then(filter.state.map_or(sql!(""), |wanted| sql!("AND ? =", Word(wanted)).then(state())));
    Listing { columns: columns(), rows, order: Order::NewestId("s.id") }
        .page(&ctx.app.db, paging, |sidecar: &Sidecar| sidecar.id.clone())
        .await
        .map(Json)
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Sidecar>> {
    sql!("SELECT")
        .then(columns())
        .then(sql!(ROWS))
        .then(sql!("WHERE s.id = ?", ctx.id()))
        .one(&ctx.app.db)
        .await
        .map(Json)
}

async fn claim_approval(ctx: Ctx, Body(claim): Body<Claim, 8>) -> Result<Json<Approval>> {
    let mut tx = ctx.begin().await?;
    let (claim_id, sidecar) = (claimant(&ctx, &claim.claim_id), row(&mut tx, ctx.id()).await?);
    sidecar.check_lease(&mut tx).await?;
    let answer =
        join_or_open(&mut tx, Actor::of(&ctx), sidecar.source(), claim, Some(claim_id)).await?;
    tx.commit().await.map(|()| Json(answer))
}
