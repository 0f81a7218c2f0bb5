//! Tool definitions that wait for review. An acceptance reaches proxies in their signed bundle.

use ferrule_api::{
    Page, Raw,
    definitions::{Definition, DefinitionFilter},
    id,
};
use ferrule_engine::{Digest, text};
use serde::Deserialize;
use serde_json::json;

use crate::{
    caller::{OPERATORS, READERS},
    error::Result,
    registry,
    store::{Listing, Stored, sql},
    tx::{Actor, Tx, record},
    web::{Ctx, Json, List, Routes},
};

/// Past this, a server that keeps changing has its oldest unreviewed definitions forgotten.
const MAX_WAITING_FOR_AN_AGENT: u32 = 500;
pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/definitions",
        READERS,
        "List tool definitions that changed or are suspect",
        list,
    );
    routes.add(
        "GET /v1/definitions/{definition_id}",
        READERS,
        "Get one, with what was pinned before it",
        get,
    );
    routes.add(
        "POST /v1/definitions/{definition_id}/accept",
        OPERATORS,
        "Accept it, for every agent that reported the very same",
        accept,
    );
}

/// The part of a journal record that shows a definition.
#[derive(Deserialize)]
pub(crate) struct Review {
    digest: Digest,
    pinned: Option<Raw>,
    listed: Raw,
}

pub(crate) struct Sighting<'a> {
    pub(crate) agent_id: &'a str,
    pub(crate) agent: &'a str,
    pub(crate) server: &'a str,
    pub(crate) tool: &'a str,
    pub(crate) reason: String,
    pub(crate) is_held: bool,
}

pub(crate) async fn note(tx: &mut Tx, seen: Sighting<'_>, review: &Review) -> Result<()> {
    sql!(
        "INSERT INTO definitions (id, tenant_id, agent_id, agent, server, tool, digest, pinned_json, listed_json, reason, is_held_flag, created_at)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (agent_id, server, digest) DO UPDATE SET is_held_flag = excluded.is_held_flag",
        id::new("def")?, tx.tenant_id, seen.agent_id, seen.agent, text::prefix(seen.server, 256), seen.tool, review.digest,
        review.pinned.as_ref().map(Stored), Stored(&review.listed), seen.reason, seen.is_held, tx.now,
    ).run(&mut *tx).await?;
    let waiting =
        sql!("FROM definitions WHERE agent_id = ? AND accepted_at IS NULL", seen.agent_id);
    let newest = sql!("AND id NOT IN (SELECT id")
        .then(waiting.clone())
        .then(sql!("ORDER BY id DESC LIMIT ?)", MAX_WAITING_FOR_AN_AGENT));
    sql!("DELETE").then(waiting).then(newest).run(tx).await.map(drop)
}

async fn list(
    ctx: Ctx,
    List(filter, paging): List<DefinitionFilter>,
) -> Result<Json<Page<Definition>>> {
    let which = if filter.accepted == Some(true) {
        "AND accepted_at IS NOT NULL"
    } else {
        "AND accepted_at IS NULL"
    };
    let rows = sql!("FROM definitions WHERE tenant_id = ?", ctx.tenant_id()).then(sql!(which));
    Listing::newest_first(rows)
        .page(&ctx.app.db, paging, |definition: &Definition| definition.id.clone())
        .await
        .map(Json)
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Definition>> {
    sql!("SELECT * FROM definitions WHERE id = ?", ctx.id()).one(&ctx.app.db).await.map(Json)
}

/// The text has to be the same too, or one proxy could show a harmless one under another's digest.
async fn accept(ctx: Ctx, (): ()) -> Result<Json<Definition>> {
    let mut tx = ctx.begin().await?;
    let shown: Definition =
        sql!("SELECT * FROM definitions WHERE id = ?", ctx.id()).one(&mut tx).await?;
    let agents: Vec<String> = sql!(
        "UPDATE definitions SET accepted_by = ?, accepted_at = ? WHERE tenant_id = ? AND accepted_at IS NULL AND digest = ? AND server = ? AND listed_json = ?
        RETURNING agent_id AS value",
        ctx.caller.id, tx.now, tx.tenant_id, shown.digest, shown.server, Stored(&shown.listed),
    ).values(&mut tx).await?;
    if !agents.is_empty() {
        record(
            &mut tx,
            Actor::of(&ctx),
            "definition.accepted",
            ctx.id(),
            &json!({"server": shown.server, "tool": shown.tool, "digest": shown.digest, "agent_ids": agents}),
        )?;
    }
    for agent_id in &agents {
        registry::publish(&mut tx, agent_id).await?;
    }
    tx.commit().await?;
    get(ctx, ()).await
}
