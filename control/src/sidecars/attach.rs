//! Which run a proxy joins. Unless its key may start runs, that is the agent's standing run, so
//! that restarting a proxy brings no fresh budget.

use ferrule_api::{
    access::Role,
    id,
    runs::NewRun,
    sidecar::{Attach, Attachment},
};
use ferrule_engine::{Digest, text};
use serde_json::json;

use super::{Row, row, watch};
use crate::{
    catalog,
    error::{Error, Result},
    queue,
    runs::{self, Beginning},
    store::sql,
    tx::{Actor, Event, Tx},
    web::{Body, Ctx, Json},
};

pub(super) async fn attach(ctx: Ctx, Body(attach): Body<Attach>) -> Result<Json<Attachment>> {
    if !(16..=64).contains(&attach.sidecar_id.len())
        || !attach.sidecar_id.bytes().all(|b| b.is_ascii_hexdigit())
    {
        return Err(Error::bad_request("a sidecar's id is 16 to 64 hex digits"));
    }
    let mut tx = ctx.begin().await?;
    let known = sql!("SELECT * FROM sidecars WHERE id = ?", attach.sidecar_id)
        .optional::<Row>(&mut tx)
        .await?;
    let (is_workers, named_run) =
        (ctx.caller.role == Role::Worker, attach.run_id.clone().unwrap_or_default());
    let run_agent = sql!(
        "SELECT agent_id AS value FROM runs WHERE id = ? AND tenant_id = ?",
        named_run,
        tx.tenant_id
    );
    let agent_id =
        if is_workers { run_agent.value(&mut tx).await? } else { ctx.caller.agent_id.clone() };
    let agent = catalog::entry(&mut tx, &agent_id.unwrap_or_default()).await?;
    if attach.agent != agent.name && attach.agent != agent.id {
        return Err(Error::forbidden(format!(
            "this key serves the agent `{}`, and no other",
            agent.name
        )));
    }
    match known {
        Some(known) if known.agent_id == agent.id && known.driven == is_workers => {}
        Some(_) => return Err(Error::conflict("another sidecar has this id")),
        None => {
            let (run_id, owns_run) = match is_workers {
                true => (become_gate(&mut tx, named_run, &agent.id, &attach).await?, false),
                false => choose_run(&mut tx, &ctx, &agent.id, &attach).await?,
            };
            let (host, version) =
                (text::prefix(&attach.host, 255), text::prefix(&attach.version, 64));
            sql!(
                "INSERT INTO sidecars (id, tenant_id, agent_id, run_id, owns_run_flag, driven_flag, state, host, version, client_id, shipped_hash, created_at, last_contact_at)
                 VALUES (?, ?, ?, ?, ?, ?, 'live', ?, ?, ?, ?, ?, ?)",
                attach.sidecar_id, tx.tenant_id, agent.id, run_id, owns_run, is_workers, host, version, client_id(&attach), Digest::default(), tx.now, tx.now,
            )
            .run(&mut tx)
            .await?;
            // Its clock starts now, so that the proxy has the deadline before it can lose control.
            sql!("UPDATE runs SET started_at = ? WHERE id = ? AND standing_flag = 0 AND started_at IS NULL", tx.now, run_id).run(&mut tx).await?;
            let details = json!({"host": host, "version": version});
            tx.audit(
                &Event::new(Actor::of(&ctx), "sidecar.attached", &attach.sidecar_id, &details)?
                    .in_run(&agent.name, &run_id),
            )?;
        }
    }
    let sidecar = row(&mut tx, &attach.sidecar_id).await?;
    let view = watch::current_view(&mut tx, &sidecar.agent_id, &sidecar.run_id).await?;
    tx.commit().await?;
    Ok(Json(Attachment {
        run_id: sidecar.run_id,
        owns_run: sidecar.owns_run,
        shipped: sidecar.shipped,
        view,
    }))
}

async fn become_gate(
    tx: &mut Tx,
    run_id: String,
    agent_id: &str,
    attach: &Attach,
) -> Result<String> {
    queue::held(&mut *tx, &run_id, attach.lease_id.as_deref().unwrap_or_default()).await?;
    sql!("UPDATE jobs SET sidecar_id = ? WHERE run_id = ?", attach.sidecar_id, run_id)
        .run(&mut *tx)
        .await?;
    // The agent's watchers know only of runs that had a sidecar when they last looked.
    if sql!("SELECT agent_id AS value FROM run_bounds WHERE run_id = ?", run_id)
        .value::<String>(&mut *tx)
        .await?
        .is_some()
    {
        catalog::wake_proxies(tx, agent_id).await?;
    }
    Ok(run_id)
}

fn client_id(attach: &Attach) -> Option<&str> {
    attach.client_id.as_deref().map(|id| text::prefix(id, 64))
}

/// With whether the run is this sidecar's own.
async fn choose_run(
    tx: &mut Tx,
    ctx: &Ctx,
    agent_id: &str,
    attach: &Attach,
) -> Result<(String, bool)> {
    let mut named = attach.run_id.clone();
    if named.is_none() && ctx.caller.may_start_runs && attach.client_id.is_some() {
        let siblings = "SELECT run_id AS value FROM sidecars WHERE agent_id = ? AND state = 'live' AND client_id = ? LIMIT 1";
        named = sql!(siblings, agent_id, client_id(attach)).value(&mut *tx).await?;
    }
    let new = || NewRun { agent_id: agent_id.into(), ..NewRun::default() };
    let owner = sql!("SELECT agent_id AS value FROM runs WHERE id = ?", named)
        .value::<String>(&mut *tx)
        .await?;
    match (named, owner, ctx.caller.may_start_runs) {
        (Some(run_id), Some(owner), _) if owner == agent_id => {
            queue::give_to_proxy(tx, &run_id).await.map(|()| (run_id, false))
        }
        (named, None, true) if named.as_ref().is_none_or(|run_id| id::is_one_of("run", run_id)) => {
            let run_id = named.map_or_else(|| id::new("run"), Ok)?;
            runs::begin(tx, Actor::of(ctx), &run_id, Beginning::Attached, new())
                .await
                .map(|()| (run_id, true))
        }
        (Some(_), ..) => Err(Error::not_found("the agent has no such run")),
        (None, ..) => {
            runs::standing(tx, Actor::of(ctx), agent_id).await.map(|run_id| (run_id, false))
        }
    }
}
