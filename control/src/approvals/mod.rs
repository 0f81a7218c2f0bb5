//! Requests for approval, as people see and decide them.

mod claims;

use ferrule_api::{
    Page,
    approvals::{Approval, ApprovalFilter, Status, Verdict},
};
use ferrule_engine::{redact, text};
use jiff::Timestamp;

pub(crate) use self::claims::{claimant, join_or_open};

use crate::{
    action_rows,
    app::App,
    caller::{APPROVERS, READERS},
    catalog,
    error::{Error, Result},
    queue, runs,
    store::{Listing, On, Order, Word, sql},
    tx::{Actor, Event, Tx},
    web::{Body, Ctx, Json, List, Routes},
};

pub(crate) const REQUESTED: &str = "approval.requested";
const MAX_NOTE_BYTES: usize = 2000;
const BRIEF: &str = "id, status, agent, run_id, server, method, tool, request_hash, reason, created_at, expires_at, resolved_by, resolved_at, resolution_note";

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/approvals",
        READERS,
        "List requests for approval: the pending ones, by default",
        list,
    );
    routes.add("GET /v1/approvals/{approval_id}", READERS, "Get a request", get);
    routes.add(
        "PUT /v1/approvals/{approval_id}",
        APPROVERS,
        "Approve or reject; the first verdict stands, and a second gets 409",
        resolve,
    );
    claims::routes(routes);
}

async fn approval<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Approval> {
    sql!("SELECT * FROM approvals WHERE id = ?", id).one(on).await.map(as_of_now)
}

/// Housekeeping marks what has expired only a moment later.
fn as_of_now(approval: Approval) -> Approval {
    match approval.status {
        Status::Pending | Status::Approved if approval.expires_at <= Timestamp::now() => {
            Approval { status: Status::Expired, arguments: None, ..approval }
        }
        _ => approval,
    }
}

/// Stores a new status and puts it on record. The arguments go with the first one.
async fn change(
    tx: &mut Tx,
    actor: Actor<'_>,
    action: &str,
    approval: Approval,
) -> Result<Approval> {
    let approval = Approval { arguments: None, ..approval };
    sql!(
        "UPDATE approvals SET status = ?, resolved_by = ?, resolved_at = ?, resolution_note = ?, arguments_json = NULL WHERE id = ?",
        Word(approval.status), approval.resolved_by, approval.resolved_at, approval.resolution_note, approval.id,
    )
    .run(&mut *tx)
    .await?;
    tx.audit(
        &Event::new(actor, action, &approval.id, &approval)?
            .in_run(&approval.agent, &approval.run_id),
    )?;
    tx.announce(&approval.id);
    queue::wake(tx, &approval.id).await?;
    action_rows::follow_verdict(tx, actor, &approval).await?;
    runs::set_status(tx, &approval.run_id).await.map(|()| approval)
}

pub(crate) async fn expire(app: &App) -> Result<()> {
    let overdue = || {
        sql!(
            "FROM approvals WHERE status IN ('pending', 'approved') AND expires_at <= ?",
            Timestamp::now()
        )
    };
    for tenant_id in
        sql!("SELECT DISTINCT tenant_id AS value").then(overdue()).values::<String>(&app.db).await?
    {
        let mut tx = Tx::begin(app, &tenant_id).await?;
        let found = sql!("SELECT *")
            .then(overdue())
            .then(sql!("AND tenant_id = ? LIMIT 100", tenant_id))
            .all(&mut tx)
            .await?;
        expire_all(&mut tx, found).await?;
        tx.commit().await?;
    }
    Ok(())
}

pub(crate) async fn withdraw_for_run(tx: &mut Tx, run_id: &str) -> Result<()> {
    let open = sql!(
        "SELECT * FROM approvals WHERE tenant_id = ? AND status IN ('pending', 'approved') AND run_id = ?",
        tx.tenant_id,
        run_id
    );
    let open = open.all(&mut *tx).await?;
    expire_all(tx, open).await
}

async fn expire_all(tx: &mut Tx, approvals: Vec<Approval>) -> Result<()> {
    for approval in approvals {
        change(
            tx,
            Actor::SYSTEM,
            "approval.expired",
            Approval { status: Status::Expired, ..approval },
        )
        .await?;
    }
    Ok(())
}

async fn list(
    ctx: Ctx,
    List(filter, paging): List<ApprovalFilter>,
) -> Result<Json<Page<Approval>>> {
    let status = filter.status.or((filter.all != Some(true)).then_some(Status::Pending));
    let rows = sql!("FROM approvals WHERE tenant_id = ?", ctx.tenant_id())
        .and(
            if status == Some(Status::Approved) { "status IN (?, 'used')" } else { "status = ?" },
            status.map(Word),
        )
        .and("expires_at > ?", (status == Some(Status::Pending)).then(Timestamp::now))
        .and("run_id = ?", filter.run_id)
        .and("agent_id = ?", catalog::optional_agent_id(&ctx, filter.agent_id.as_deref()).await?);
    let columns = sql!(if filter.brief == Some(true) { BRIEF } else { "*" });
    let page = Listing {
        columns,
        rows,
        order: if filter.oldest_first == Some(true) {
            Order::OldestId("id")
        } else {
            Order::NewestId("id")
        },
    }
    .page(&ctx.app.db, paging, |approval: &Approval| approval.id.clone())
    .await?;
    page.try_map(|approval| Ok(as_of_now(approval))).map(Json)
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Approval>> {
    approval(&ctx.app.db, ctx.id()).await.map(Json)
}

async fn resolve(ctx: Ctx, Body(verdict): Body<Verdict>) -> Result<Json<Approval>> {
    let mut tx = ctx.begin().await?;
    let decided = decide(&mut tx, &ctx, ctx.id(), verdict).await?;
    tx.commit().await.map(|()| Json(decided))
}

pub(crate) async fn decide(tx: &mut Tx, ctx: &Ctx, id: &str, verdict: Verdict) -> Result<Approval> {
    let asked = approval(&mut *tx, id).await?;
    if asked.status != Status::Pending {
        return Err(Error::conflict(format!(
            "{} is no longer pending: it is {}",
            asked.id,
            asked.status.name()
        )));
    }
    let (status, action) = if verdict.approved {
        (Status::Approved, "approval.approved")
    } else {
        (Status::Rejected, "approval.rejected")
    };
    let resolution_note =
        verdict.note.map(|note| text::prefix(&redact::text(&note), MAX_NOTE_BYTES).into());
    let decided = Approval {
        status,
        resolved_by: Some(ctx.caller.id.clone()),
        resolved_at: Some(tx.now),
        resolution_note,
        ..asked
    };
    change(tx, Actor::of(ctx), action, decided).await
}
