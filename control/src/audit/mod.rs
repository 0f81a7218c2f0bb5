//! A tenant's audit: one chain of all that its proxies reported and all that people did. It is
//! also the source of events and webhooks, so those can always resume.

mod export;
mod status;
mod stream;

use std::collections::HashMap;

use ferrule_api::{
    Listed, Page, Paging, Raw,
    audit::{AuditEntry, AuditFilter},
    registry::{Agents, Kind},
};
use ferrule_engine::Digest;
use jiff::Timestamp;
use serde::Deserialize;

use crate::{
    caller::READERS,
    error::Result,
    store::{Db, Listing, Order, Sql, sql},
    web::{Ctx, Json, List, Routes},
};

const SEARCHED_AT_ONCE: u64 = 4000;

pub(crate) const TOOL_INVOKED: &str = "tool.invoked";
pub(crate) const TOOL_DENIED: &str = "tool.denied";
pub(crate) const TOOL_HELD: &str = "tool.held";
pub(crate) const TOOL_COMPLETED: &str = "tool.completed";
pub(crate) const MODEL_INVOKED: &str = "model.invoked";
pub(crate) const MODEL_DENIED: &str = "model.denied";
pub(crate) const MODEL_COMPLETED: &str = "model.completed";
pub(crate) const STEP_RECORDED: &str = "step.recorded";

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/audit", READERS, "List audit entries", list);
    routes.add(
        "GET /v1/audit/export",
        READERS,
        "Export the chain, after a signed header, for `ferrule audit verify`",
        export::export,
    );
    routes.add(
        "GET /v1/audit/checkpoint",
        READERS,
        "Get a signed checkpoint, to keep elsewhere",
        export::checkpoint,
    );
    routes.add(
        "GET /v1/audit/status",
        READERS,
        "Check the newest 1,000 records against the chain's head",
        status::status,
    );
    routes.add(
        "GET /v1/events",
        READERS,
        "Follow the audit as server-sent events; resumes from Last-Event-ID",
        stream::events,
    );
}

pub(crate) struct Found {
    pub(crate) entry: AuditEntry,
    pub(crate) step_number: Option<u64>,
}

#[derive(Deserialize)]
struct Row {
    seq: u64,
    line: String,
    step_number: Option<u64>,
}

impl Listed for Row {
    const KEY: &'static str = AuditEntry::KEY;
}

impl Listed for Found {
    const KEY: &'static str = AuditEntry::KEY;
}

/// From the hashed line, and not from the columns beside it.
fn entry(line: &str) -> Result<AuditEntry> {
    #[derive(Deserialize)]
    struct Line {
        seq: u64,
        kind: String,
        actor_type: String,
        actor_id: String,
        resource_type: String,
        resource_id: String,
        agent: Option<String>,
        run_id: Option<String>,
        occurred_at: Timestamp,
        details: Raw,
        hash: Digest,
    }
    let Line {
        seq,
        kind: action,
        actor_type,
        actor_id,
        resource_type,
        resource_id,
        agent,
        run_id,
        occurred_at,
        details,
        hash,
    } = serde_json::from_str(line)?;
    #[derive(Deserialize)]
    struct Call {
        tool: String,
    }
    let (id, step_id) =
        (format!("aud_{seq}"), (resource_type == "step").then(|| resource_id.clone()));
    let (resource_type, resource_id) =
        match step_id.as_ref().and_then(|_| serde_json::from_str(details.get()).ok()) {
            Some(Call { tool }) => {
                (if action.starts_with("model.") { "model" } else { "tool" }.into(), tool)
            }
            None => (resource_type, resource_id),
        };
    Ok(AuditEntry {
        id,
        seq,
        action,
        actor_type,
        actor_id,
        resource_type,
        resource_id,
        agent,
        run_id,
        details,
        occurred_at,
        hash,
        step_id,
        outcome: None,
    })
}

/// `rows` is `FROM audit WHERE …`, with its order and limit.
pub(crate) async fn entries(db: &Db, rows: Sql) -> Result<Vec<AuditEntry>> {
    sql!("SELECT line AS value")
        .then(rows)
        .values::<String>(db)
        .await?
        .iter()
        .map(|line| entry(line))
        .collect()
}

pub(crate) async fn page(
    db: &Db,
    rows: Sql,
    order: Order,
    paging: Paging,
    with_outcomes: bool,
) -> Result<Page<Found>> {
    let page = Listing { columns: sql!("seq, line, step_number"), rows, order }
        .page(db, paging, |row: &Row| row.seq.to_string())
        .await?;
    let mut page = page.try_map(|row| {
        entry(&row.line).map(|entry| Found { entry, step_number: row.step_number })
    })?;
    if with_outcomes {
        join_outcomes(db, page.items.iter_mut().map(|found| &mut found.entry).collect()).await?;
    }
    Ok(page)
}

pub(crate) async fn join_outcomes(db: &Db, entries_so_far: Vec<&mut AuditEntry>) -> Result<()> {
    let calls = entries_so_far
        .into_iter()
        .filter(|entry| [TOOL_INVOKED, MODEL_INVOKED].contains(&&*entry.action));
    let mut calls: HashMap<String, &mut AuditEntry> =
        calls.filter_map(|entry| Some((entry.step_id.clone()?, entry))).collect();
    if !calls.is_empty() {
        let outcomes = sql!("FROM audit WHERE step_number IS NULL AND resource_id IN (")
            .list(calls.keys().map(|id| sql!("?", id)))
            .then(sql!(")"));
        for outcome in entries(db, outcomes).await? {
            calls
                .entry(outcome.resource_id)
                .and_modify(|call| call.outcome = Some(outcome.details));
        }
    }
    Ok(())
}

pub(crate) async fn head_seq(db: &Db, tenant_id: &str) -> Result<u64> {
    Ok(sql!("SELECT audit_seq AS value FROM tenants WHERE id = ?", tenant_id)
        .value(db)
        .await?
        .unwrap_or(0))
}

/// The number of the first entry recorded at `time` or later. Entries are in order of time, so
/// halving finds it without another index to keep up.
pub(crate) async fn first_seq_from(db: &Db, tenant_id: &str, time: Timestamp) -> Result<u64> {
    let (mut low, mut high) = (1, head_seq(db, tenant_id).await? + 1);
    while low < high {
        let middle = low.midpoint(high);
        let is_later = sql!(
            "SELECT seq AS value FROM audit WHERE tenant_id = ? AND seq = ? AND recorded_at >= ?",
            tenant_id,
            middle,
            time
        );
        if is_later.value::<u64>(db).await?.is_some() { high = middle } else { low = middle + 1 }
    }
    Ok(low)
}

async fn list(ctx: Ctx, List(filter, paging): List<AuditFilter>) -> Result<Json<Page<AuditEntry>>> {
    let (db, fold) = (&ctx.app.db, filter.fold == Some(true));
    let from = match filter.since {
        Some(since) => Some(first_seq_from(db, ctx.tenant_id(), since).await?),
        None => None,
    };
    let agent = match filter.agent {
        Some(given) => {
            let by_id = sql!(
                "SELECT name AS value FROM entries WHERE tenant_id = ? AND kind = ? AND id = ?",
                ctx.tenant_id(),
                Agents::NAME,
                given
            );
            Some(by_id.value(db).await?.unwrap_or(given))
        }
        None => None,
    };
    // Written so that no index fits, it leaves SQLite to the tool's, which has the action too.
    let has_action =
        if db.is_sqlite() && filter.tool.is_some() { "action || '' = ?" } else { "action = ?" };
    let rows = sql!("FROM audit WHERE tenant_id = ?", ctx.tenant_id())
        .and(has_action, filter.action)
        .and("agent = ?", agent)
        .and("run_id = ?", filter.run_id)
        .and("tool = ?", filter.tool)
        .and("resource_id = ?", filter.resource_id)
        .and("seq >= ?", from)
        .and("action <> ?", fold.then_some(TOOL_COMPLETED))
        .and("action <> ?", fold.then_some(MODEL_COMPLETED));
    let order = if filter.oldest_first == Some(true) {
        Order::Lowest("seq")
    } else {
        Order::Highest("seq")
    };
    let (rows, searched_to) = match filter.search {
        None => (rows, None),
        Some(text) => search(&ctx, rows, &text, order, &paging, from).await?,
    };
    let page = page(db, rows, order, paging, fold).await?;
    Page { next_cursor: page.next_cursor.or(searched_to), ..page }
        .try_map(|found| Ok(found.entry))
        .map(Json)
}

/// No index serves this, so it keeps to a stretch of the chain. Returns the cursor of the next stretch too.
async fn search(
    ctx: &Ctx,
    rows: Sql,
    text: &str,
    order: Order,
    paging: &Paging,
    from: Option<u64>,
) -> Result<(Sql, Option<String>)> {
    let (db, head) = (&ctx.app.db, head_seq(&ctx.app.db, ctx.tenant_id()).await?);
    let (cursor, first) =
        (paging.cursor.as_ref().and_then(|cursor| cursor.parse::<u64>().ok()), from.unwrap_or(1));
    let (low, high, next) = if matches!(order, Order::Lowest(_)) {
        let low = cursor.map_or(first, |cursor| cursor.min(head) + 1);
        let high = low + SEARCHED_AT_ONCE - 1;
        (low, high, (high < head).then_some(high))
    } else {
        let high = cursor.map_or(head, |cursor| cursor.saturating_sub(1).min(head));
        let low = high.saturating_sub(SEARCHED_AT_ONCE - 1);
        (low, high, (low > first).then_some(low))
    };
    let quoted = ferrule_engine::json::quote(text);
    let as_stored = quoted.get(1..quoted.len() - 1).unwrap_or_default();
    let pattern =
        format!("%{}%", as_stored.replace('!', "!!").replace('%', "!%").replace('_', "!_"));
    let has_text = if db.is_sqlite() {
        "AND line LIKE ? ESCAPE '!'"
    } else {
        "AND LOWER(line) LIKE LOWER(?) ESCAPE '!'"
    };
    Ok((
        rows.then(sql!("AND seq BETWEEN ? AND ?", low, high)).then(sql!(has_text, pattern)),
        next.map(|seq| seq.to_string()),
    ))
}
