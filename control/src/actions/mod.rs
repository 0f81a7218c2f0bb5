//! Actions: calls that an agent runs itself, once it has been told that it may.

mod gate;
mod steps;

use ferrule_api::{
    Page,
    actions::{Action, ActionEvent, ActionFilter, ActionStatus, ActionVerdict, Noted, Wait},
    approvals::Verdict,
};

use serde_json::json;
pub(crate) use steps::expire;
use tokio::time::{Instant, timeout_at};

use crate::{
    approvals, audit,
    caller::{ACTION_READERS, ACTORS, APPROVERS, TOOL_CHECKERS},
    catalog,
    error::{Error, Result},
    store::{Listing, On, Order, Word, sql},
    web::{Body, Ctx, Json, List, Query, Routes},
};

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "POST /v1/gate/decide",
        ACTORS,
        "Say what a call would be told now; nothing is charged or recorded",
        steps::decide,
    );
    routes.add(
        "POST /v1/runs/{run_id}/check-tool",
        TOOL_CHECKERS,
        "Decide a call that is about to run, as a step of the run",
        steps::check_tool,
    );
    routes.add(
        "POST /v1/actions",
        ACTORS,
        "Submit an action; a refusal is an action that is `denied`",
        steps::submit,
    );
    routes.add("GET /v1/actions", ACTION_READERS, "List actions", list);
    routes.add(
        "GET /v1/actions/{action_id}",
        ACTION_READERS,
        "Get an action, or wait for the verdict on it",
        get,
    );
    routes.add(
        "GET /v1/actions/{action_id}/events",
        ACTION_READERS,
        "List its events, oldest first",
        events,
    );
    routes.add("POST /v1/actions/{action_id}/approval", APPROVERS, "Approve or reject it", approve);
    routes.add(
        "POST /v1/actions/{action_id}/start",
        ACTORS,
        "Start it, once; any answer but 200 means that it must not run",
        steps::start,
    );
    routes.add(
        "POST /v1/actions/{action_id}/result",
        ACTORS,
        "Report how it ended, and have its result inspected",
        steps::finish,
    );
}

/// The agent that was named, or the one that the key serves.
async fn agent_of(ctx: &Ctx, named: Option<&str>) -> Result<Option<String>> {
    let own = ctx.caller.agent_id.clone();
    match catalog::optional_agent_id(ctx, named).await {
        Ok(None) => Ok(own),
        Ok(found) if found == own => Ok(own),
        _ if own.is_some() => {
            Err(Error::forbidden("this key serves another agent; leave `agent_id` out"))
        }
        found => found,
    }
}

async fn action<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Action> {
    sql!("SELECT action_json FROM actions WHERE id = ?", id)
        .one(on)
        .await
        .map(|Noted { action }| action)
}

async fn list(ctx: Ctx, List(filter, paging): List<ActionFilter>) -> Result<Json<Page<Action>>> {
    let rows = sql!("FROM actions WHERE tenant_id = ?", ctx.tenant_id())
        .and("agent_id = ?", agent_of(&ctx, filter.agent_id.as_deref()).await?)
        .and("run_id = ?", filter.run_id)
        .and("tool = ?", filter.tool)
        .and("status = ?", filter.status.map(Word));
    let listing =
        Listing { columns: sql!("action_json AS value_json"), rows, order: Order::NewestId("id") };
    listing.page_of_values(&ctx.app.db, paging, |action: &Action| action.id.clone()).await.map(Json)
}

async fn get(ctx: Ctx, Query(wait): Query<Wait>) -> Result<Json<Action>> {
    let (mut changes, give_up) =
        (ctx.app.bus.subscribe(ctx.id()), Instant::now() + wait.duration());
    loop {
        let found = action(&ctx.app.db, ctx.id()).await?;
        if found.status != ActionStatus::PendingApproval
            || *ctx.app.stopping.borrow()
            || timeout_at(give_up, changes.next()).await.is_err()
        {
            return Ok(Json(found));
        }
    }
}

async fn events(ctx: Ctx, List((), paging): List) -> Result<Json<Page<ActionEvent>>> {
    let rows =
        sql!("FROM audit WHERE resource_id = ? AND tenant_id = ?", ctx.id(), ctx.tenant_id());
    let page = audit::page(&ctx.app.db, rows, Order::Lowest("seq"), paging, false).await?;
    page.try_map(|audit::Found { entry, .. }| {
        let Noted { action } = serde_json::from_str::<Noted<Action>>(entry.details.get())?;
        Ok(ActionEvent {
            id: entry.seq.to_string(),
            action_id: action.id,
            event_type: entry.action.trim_start_matches("action.").into(),
            meta: json!({
                "actor": entry.actor_id, "status": action.status, "version": action.version, "step_id": action.step_id,
                "reason_code": action.ruling.reason_code, "reason": action.ruling.reason, "error": action.error,
            }),
            created_at: entry.occurred_at,
        })
    })
    .map(Json)
}

async fn approve(ctx: Ctx, Body(verdict): Body<ActionVerdict>) -> Result<Json<Action>> {
    let mut tx = ctx.begin().await?;
    let asked = action(&mut tx, ctx.id()).await?;
    asked.check_version(verdict.version).map_err(Error::conflict)?;
    let (Some(approval_id), ActionStatus::PendingApproval) = (&asked.approval_token, asked.status)
    else {
        return Err(Error::conflict(asked.cannot("take a verdict")));
    };
    // A proxy's record may name any request, and the approver has read only the action.
    let is_its_own = sql!(
        "SELECT p.id AS value FROM approvals p JOIN actions a ON a.agent_id = p.agent_id WHERE a.id = ? AND p.id = ? AND p.request_hash = ?",
        ctx.id(),
        approval_id,
        asked.ruling.request_hash,
    );
    if verdict.token.is_some_and(|token| token != *approval_id)
        || is_its_own.value::<String>(&mut tx).await?.is_none()
    {
        return Err(Error::conflict(
            "the action waits on another request for approval; read it again",
        ));
    }
    approvals::decide(
        &mut tx,
        &ctx,
        approval_id,
        Verdict { approved: verdict.approve, note: verdict.reason },
    )
    .await?;
    let decided = action(&mut tx, ctx.id()).await?;
    tx.commit().await.map(|()| Json(decided))
}
