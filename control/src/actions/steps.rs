//! Deciding, submitting, starting and ending an action that control holds.

use ferrule_api::actions::{
    Action, ActionStatus, Checked, Finished, MAX_BODY_MIB, Report, Request, Ruling, Start,
    ToolCheck,
};
use ferrule_api::approvals::Status;
use ferrule_engine::{
    Ending,
    json::{self, Strictness},
};
use jiff::Timestamp;

use super::gate::{Gate, Ruled};
use crate::{
    action_rows::Row,
    app::App,
    error::{Error, Result},
    runs,
    store::sql,
    tx::{Actor, Tx},
    web::{Body, Created, Ctx, Json, OptionalBody},
};

pub(super) async fn decide(
    ctx: Ctx,
    Body(request): Body<Request, MAX_BODY_MIB>,
) -> Result<Json<Ruling>> {
    let call = request.call().map_err(Error::bad_request)?;
    // The change is never committed.
    let (_tx, mut gate) = gate_for(&ctx, &request).await?;
    Ok(Json((&gate.try_out(&call, false)).into()))
}

pub(super) async fn check_tool(
    ctx: Ctx,
    Body(check): Body<ToolCheck, MAX_BODY_MIB>,
) -> Result<Json<Checked>> {
    let request = Request {
        server: check.server,
        tool: check.tool_name,
        params: check.tool_input,
        ..Request::default()
    };
    let (call, actor) = (request.call().map_err(Error::bad_request)?, Actor::of(&ctx));
    let mut tx = ctx.begin().await?;
    let mut gate = Gate::open(&mut tx, ctx.id()).await?;
    let Ruled { decision, step_id, ticket, .. } = gate.rule_on(&mut tx, actor, &call, true).await?;
    ticket.map(|ticket| gate.settle(ticket, "passed", Ending::Abandoned)).transpose()?;
    gate.save(&mut tx, actor).await?;
    tx.commit().await.map(|()| Json(Checked::of(&decision, step_id)))
}

pub(super) async fn submit(
    ctx: Ctx,
    Body(request): Body<Request, MAX_BODY_MIB>,
) -> Result<Created<Action>> {
    let (call, actor) = (request.call().map_err(Error::bad_request)?, Actor::of(&ctx));
    let (mut tx, mut gate) = gate_for(&ctx, &request).await?;
    let Ruled { decision, step_id, ticket, approval } =
        gate.rule_on(&mut tx, actor, &call, false).await?;
    gate.save(&mut tx, actor).await?;
    let mut action = Action::new(gate.agent(), Some(gate.run_id.clone()), &call, &decision)?;
    action.decided(&decision, Some(step_id), approval.as_ref().map(|approval| approval.expires_at));
    let sealed = action
        .expires_at
        .map(|_| ctx.app.vault.seal(&gate.run_id, &action.id, &request))
        .transpose()?;
    let row = Row {
        action,
        run_id: gate.run_id.clone(),
        sidecar_id: String::new(),
        sealed,
        open: ticket,
    };
    let mut action = row.insert(&mut tx, actor, gate.source().agent_id).await?;
    if approval.is_some_and(|approval| approval.status == Status::Approved) {
        let mut row = Row::of(&mut tx, &action.id).await?;
        row.action.approve();
        action = row.save(&mut tx, actor).await?;
    }
    tx.commit().await.map(|()| Created(action))
}

pub(super) async fn start(
    ctx: Ctx,
    OptionalBody(start): OptionalBody<Start, MAX_BODY_MIB>,
) -> Result<Json<Action>> {
    let (mut tx, actor) = (ctx.begin().await?, Actor::of(&ctx));
    let mut row = held_here(&mut tx, ctx.id()).await?;
    let request: Option<Request> = row
        .sealed
        .as_ref()
        .map(|sealed| ctx.app.vault.open(&row.run_id, ctx.id(), sealed))
        .transpose()?;
    let call = request.as_ref().map(Request::call).transpose().map_err(Error::bad_request)?;
    row.action.check_start(&start, call.as_ref()).map_err(Error::conflict)?;
    let call = call
        .filter(|_| !row.action.is_overdue())
        .ok_or_else(|| Error::conflict("this action was not started in time; submit it again"))?;
    let mut gate = Gate::open(&mut tx, &row.run_id).await?;
    let ruled = match row.open {
        None => Some(gate.rule_on(&mut tx, actor, &call, true).await?),
        Some(_) if gate.still_enforces(row.action.ruling.policy_hash) => None,
        Some(_) => gate
            .try_out(&call, true)
            .objection()
            .map(|refusal| gate.record(&call, Err(refusal)))
            .transpose()?,
    };
    match ruled {
        None => row.action.start(),
        Some(Ruled { decision, step_id, ticket: Some(ticket), .. }) => {
            row.action.adopt(&decision, Some(step_id));
            row.action.start();
            row.open = Some(ticket);
        }
        Some(Ruled { decision, step_id, approval, .. }) => {
            row.action.decided(
                &decision,
                Some(step_id),
                approval.map(|approval| approval.expires_at),
            );
            row.open
                .take()
                .map(|ticket| gate.settle(ticket, "cancelled", Ending::Abandoned))
                .transpose()?;
        }
    }
    gate.save(&mut tx, actor).await?;
    let action = row.save(&mut tx, actor).await?;
    tx.commit().await?;
    match action.status {
        ActionStatus::Executing => Ok(Json(action)),
        _ => Err(Error::conflict(action.cannot("start"))),
    }
}

pub(super) async fn finish(
    ctx: Ctx,
    Body(report): Body<Report, MAX_BODY_MIB>,
) -> Result<Json<Finished>> {
    let (mut tx, actor, output) = (ctx.begin().await?, Actor::of(&ctx), report.output());
    let mut row = held_here(&mut tx, ctx.id()).await?;
    row.action.check_report(&report).map_err(Error::conflict)?;
    let ticket =
        row.open.take().ok_or_else(|| Error::internal("an executing action has no permit"))?;
    let output =
        json::Json::parse(output.as_bytes(), Strictness::LENIENT).map_err(Error::bad_request)?;
    let mut gate = Gate::open(&mut tx, &row.run_id).await?;
    let release = gate.settle(
        ticket,
        if report.success { "ok" } else { "tool_error" },
        Ending::Answered(output),
    )?;
    gate.save(&mut tx, actor).await?;
    let finished = row.action.finish(&report, release);
    row.save(&mut tx, actor).await?;
    tx.commit().await.map(|()| Json(finished))
}

/// Also those of proxies, which may be gone. One that is not says better when it ships its journal.
pub(crate) async fn expire(app: &App) -> Result<()> {
    let overdue = || sql!("FROM actions WHERE expires_at <= ?", Timestamp::now());
    for tenant_id in
        sql!("SELECT DISTINCT tenant_id AS value").then(overdue()).values::<String>(&app.db).await?
    {
        let mut tx = Tx::begin(app, &tenant_id).await?;
        let ids = sql!("SELECT id AS value")
            .then(overdue())
            .then(sql!("AND tenant_id = ? LIMIT 100", tenant_id));
        for id in ids.values::<String>(&mut tx).await? {
            let mut row = Row::of(&mut tx, &id).await?;
            if let Some(ticket) = row.open.take() {
                let mut gate = Gate::open(&mut tx, &row.run_id).await?;
                let outcome = if row.action.status == ActionStatus::Executing {
                    "unknown"
                } else {
                    "cancelled"
                };
                gate.settle(ticket, outcome, Ending::Abandoned)?;
                gate.save(&mut tx, Actor::SYSTEM).await?;
            }
            row.action.give_up();
            row.save(&mut tx, Actor::SYSTEM).await?;
        }
        tx.commit().await?;
    }
    Ok(())
}

async fn held_here(tx: &mut Tx, id: &str) -> Result<Row> {
    let row = Some(Row::of(tx, id).await?).filter(|row| row.sidecar_id.is_empty());
    row.ok_or_else(|| {
        Error::conflict("this action was submitted to a proxy; start and report it there")
    })
}

async fn gate_for(ctx: &Ctx, request: &Request) -> Result<(Tx, Gate)> {
    let agent_id = super::agent_of(ctx, request.agent_id.as_deref()).await?;
    let agent_id = agent_id
        .ok_or_else(|| Error::bad_request("it needs an `agent_id`: the agent's name or id"))?;
    let mut tx = ctx.begin().await?;
    let run_id = match &request.run_id {
        None => runs::standing(&mut tx, Actor::of(ctx), &agent_id).await?,
        Some(named) => {
            let own =
                sql!("SELECT id AS value FROM runs WHERE id = ? AND agent_id = ?", named, agent_id);
            own.value(&mut tx)
                .await?
                .ok_or_else(|| Error::not_found("the agent has no such run"))?
        }
    };
    let gate = Gate::open(&mut tx, &run_id).await?;
    Ok((tx, gate))
}
