//! Requests for approval, as proxies open, await and use them.

use std::time::Duration;

use ferrule_api::{
    approvals::{Approval, Claim, GiveBack, MAX_PENDING, Status},
    id,
};
use ferrule_engine::{Digest, text};
use serde_json::json;

use super::{BRIEF, REQUESTED, approval, as_of_now, change};
use crate::{
    caller::SIDECARS,
    error::{Error, Result},
    runs::{self, Source},
    store::{Stored, Word, sql},
    tx::{Actor, Event, Tx},
    web::{Body, Ctx, Json, Routes},
};

const LONGEST_WAIT: Duration = Duration::from_secs(20);
const MAX_TEXT_BYTES: usize = 8192;

pub(super) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/sidecars/{sidecar_id}/approvals/{approval_id}",
        SIDECARS,
        "Wait up to 20 s for a verdict",
        wait,
    );
    routes.add(
        "POST /v1/sidecars/{sidecar_id}/approvals/{approval_id}/give-back",
        SIDECARS,
        "Restore an approval whose call was never sent",
        give_back,
    );
}

/// With a `claimant`, an approved request is used up by it.
pub(crate) async fn join_or_open(
    tx: &mut Tx,
    actor: Actor<'_>,
    source: Source<'_>,
    claim: Claim,
    claimant: Option<Digest>,
) -> Result<Approval> {
    // An agent's proxies share a request. A worker's run, which a person judges by its steps, does not.
    // An earlier try of this very claim comes first; then an approval, a rejection, a request.
    let live = sql!(
        "SELECT * FROM approvals WHERE agent_id = ? AND request_hash = ? AND expires_at > ?
         AND (run_id = ? OR (? = 0 AND NOT EXISTS (SELECT 1 FROM jobs WHERE jobs.run_id = approvals.run_id)))
         AND (status IN ('pending', 'approved', 'rejected') OR (status = 'used' AND claim_id = ?))
         ORDER BY CASE status WHEN 'used' THEN 0 WHEN 'approved' THEN 1 WHEN 'rejected' THEN 2 ELSE 3 END LIMIT 1",
        source.agent_id, claim.request_hash, tx.now, source.run_id, source.driven, claimant,
    );
    let answer = match live.optional::<Approval>(&mut *tx).await? {
        None => open(tx, actor, source.run_id, claim).await?,
        Some(found) if found.status == Status::Approved && claimant.is_some() => {
            sql!("UPDATE approvals SET claim_id = ? WHERE id = ?", claimant, found.id)
                .run(&mut *tx)
                .await?;
            change(tx, actor, "approval.used", Approval { status: Status::Used, ..found.clone() })
                .await?;
            found
        }
        Some(found) if found.status == Status::Used => {
            Approval { status: Status::Approved, ..found }
        }
        Some(found) => found,
    };
    Ok(Approval { arguments: None, ..answer })
}

async fn open(tx: &mut Tx, actor: Actor<'_>, run_id: &str, claim: Claim) -> Result<Approval> {
    let run = runs::run(&mut *tx, run_id).await?;
    let pending = sql!(
        "SELECT COUNT(*) AS value FROM approvals WHERE tenant_id = ? AND status = 'pending' AND agent_id = ?",
        tx.tenant_id,
        run.agent_id
    );
    if pending.value::<usize>(&mut *tx).await? >= Some(MAX_PENDING) {
        return Err(Error::over_quota(format!(
            "{MAX_PENDING} of this agent's requests for approval are open already"
        )));
    }
    let short = |text| text::prefix(text, MAX_TEXT_BYTES);
    let opened: Approval = sql!(
        "INSERT INTO approvals (id, tenant_id, agent_id, agent, run_id, server, method, tool, request_hash, reason, arguments_json, status, created_at, expires_at)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 'pending', ?, ?) RETURNING *",
        id::new("apr")?, tx.tenant_id, run.agent_id, run.agent, run.id, short(&claim.server), Word(claim.method), short(&claim.tool), claim.request_hash,
        short(&claim.reason), Stored(&claim.arguments), tx.now, tx.now + Duration::from_millis(claim.expires_in_ms.into()),
    )
    .one(&mut *tx)
    .await?;
    let details = json!({"server": opened.server, "tool": opened.tool, "reason": opened.reason, "request_hash": opened.request_hash, "expires_at": opened.expires_at});
    tx.audit(&Event::new(actor, REQUESTED, &opened.id, &details)?.in_run(&run.agent, &run.id))?;
    runs::set_status(tx, &run.id).await.map(|()| opened)
}

async fn wait(ctx: Ctx, (): ()) -> Result<Json<Approval>> {
    let (mut changes, give_up) =
        (ctx.app.bus.subscribe(ctx.last_id()), tokio::time::Instant::now() + LONGEST_WAIT);
    loop {
        let look = sql!("SELECT")
            .then(sql!(BRIEF))
            .then(sql!("FROM approvals WHERE id = ?", ctx.last_id()));
        let found = as_of_now(look.one(&ctx.app.db).await?);
        if found.status != Status::Pending
            || tokio::time::Instant::now() >= give_up
            || *ctx.app.stopping.borrow()
        {
            return Ok(Json(found));
        }
        changes.next().await;
    }
}

async fn give_back(ctx: Ctx, Body(given): Body<GiveBack>) -> Result<Json<Approval>> {
    let mut tx = ctx.begin().await?;
    let mut found = approval(&mut tx, ctx.last_id()).await?;
    let release = sql!(
        "UPDATE approvals SET claim_id = NULL WHERE id = ? AND status = 'used' AND claim_id = ?",
        found.id,
        claimant(&ctx, &given.claim_id)
    );
    if release.run(&mut tx).await? > 0 {
        found = change(
            &mut tx,
            Actor::of(&ctx),
            "approval.returned",
            Approval { status: Status::Approved, ..found },
        )
        .await?;
    }
    tx.commit().await.map(|()| Json(Approval { arguments: None, ..found }))
}

pub(crate) fn claimant(ctx: &Ctx, claim_id: &str) -> Digest {
    Digest::of(&[ctx.id().as_bytes(), claim_id.as_bytes()])
}
