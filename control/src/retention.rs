//! Pruning. A signed boundary goes in first, and the database lets only rows behind it be deleted.

use ferrule_api::{
    audit::{Boundary, Checkpoint, Prune},
    tenants::Quotas,
};
use ferrule_engine::chain::{Link, Record};
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    app::App,
    audit::first_seq_from,
    caller::ADMINS,
    error::{Error, Result},
    logs, queue,
    signing::Keys,
    store::{Stored, sql},
    tx::{Actor, Tx, record},
    web::{Body, Ctx, Json, Routes},
};

/// Deleting more at once would keep other writers waiting.
const ROWS_AT_ONCE: u64 = 5000;

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "POST /v1/audit/prune",
        ADMINS,
        "Remove old entries behind a signed boundary",
        prune,
    );
}

async fn prune(ctx: Ctx, Body(prune): Body<Prune>) -> Result<Json<Value>> {
    let through = prune_before(&ctx.app, ctx.tenant_id(), Actor::of(&ctx), prune.before).await?;
    Ok(Json(json!({"pruned_through": through})))
}

pub(crate) async fn apply(app: App) {
    #[derive(Deserialize)]
    struct Tenant {
        id: String,
        quotas: Quotas,
    }
    let applied = async {
        for Tenant { id, quotas } in
            sql!("SELECT id, quotas_json FROM tenants").all(&app.db).await?
        {
            if let Some(days) = quotas.audit_retention_days {
                prune_before(
                    &app,
                    &id,
                    Actor::SYSTEM,
                    Timestamp::now() - SignedDuration::from_hours(24 * i64::from(days.get())),
                )
                .await?;
            }
        }
        Result::Ok(())
    };
    let _ = applied.await.inspect_err(|error| logs::error(&error.message));
}

/// Returns the number of the last record that is pruned.
async fn prune_before(
    app: &App,
    tenant_id: &str,
    actor: Actor<'_>,
    before: Timestamp,
) -> Result<u64> {
    let wanted = first_seq_from(&app.db, tenant_id, before).await? - 1;
    let mut tx = Tx::begin(app, tenant_id).await?;
    let pruned = sql!(
        "SELECT seq AS value FROM audit_boundaries WHERE tenant_id = ? ORDER BY seq DESC LIMIT 1",
        tenant_id
    )
    .value(&mut tx)
    .await?
    .unwrap_or(0);
    if wanted > pruned {
        let line: Option<String> = sql!(
            "SELECT line AS value FROM audit WHERE tenant_id = ? AND seq = ?",
            tenant_id,
            wanted
        )
        .value(&mut tx)
        .await?;
        let link: Option<Link> = line.and_then(|line| Some(Record::parse(line.as_bytes())?.link));
        let link = link.ok_or_else(|| {
            Error::conflict(format!("record {wanted} is damaged; run `ferrule audit verify`"))
        })?;
        let boundary = Keys::of(&mut tx, tenant_id).await?.signer.sign(&Boundary(Checkpoint {
            tenant_id: tenant_id.into(),
            link,
            time: tx.now,
        }))?;
        sql!(
            "INSERT INTO audit_boundaries (tenant_id, seq, signed_json) VALUES (?, ?, ?)",
            tenant_id,
            wanted,
            Stored(boundary)
        )
        .run(&mut tx)
        .await?;
        record(
            &mut tx,
            actor,
            "audit.pruned",
            tenant_id,
            &json!({"through": wanted, "before": before}),
        )?;
        // These hold copies of what is being pruned.
        queue::forget_before(&mut tx, before).await?;
        crate::action_rows::forget_before(&mut tx, before).await?;
        sql!("DELETE FROM threats WHERE tenant_id = ? AND created_at < ?", tenant_id, before)
            .run(&mut tx)
            .await?;
    }
    tx.commit().await?;
    let through = wanted.max(pruned);
    let oldest =
        sql!("SELECT seq AS value FROM audit WHERE tenant_id = ? ORDER BY seq LIMIT 1", tenant_id)
            .value(&app.db)
            .await?
            .unwrap_or(u64::MAX);
    for from in (oldest..=through).step_by(ROWS_AT_ONCE as usize) {
        sql!(
            "DELETE FROM audit WHERE tenant_id = ? AND seq <= ?",
            tenant_id,
            through.min(from + ROWS_AT_ONCE - 1)
        )
        .run(app.db.writer())
        .await?;
    }
    Ok(through)
}
