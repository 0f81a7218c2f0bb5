//! A run that is asked for, and the offer of it to workers.

use ferrule_api::{
    id,
    runs::{NewRun, Run},
};

use crate::{
    caller::OPERATORS,
    catalog,
    error::{Error, Result},
    queue::{self, Order},
    runs::{Beginning, begin, run},
    store::sql,
    tx::{Actor, Tx},
    vault::LOCKED,
    web::{Body, Created, Ctx},
};

pub(super) async fn create(ctx: Ctx, Body(new): Body<NewRun>) -> Result<Created<Run>> {
    if new.eval.is_some() && !OPERATORS.contains(&ctx.caller.role) {
        return Err(Error::forbidden("only an operator starts the runs of an eval"));
    }
    let agent_id = catalog::agent_id(&ctx, &new.agent_id).await?;
    let (mut tx, id) = (ctx.begin().await?, id::new("run")?);
    let mut order =
        new.input.clone().map(|input| Order::new(input, new.config.clone(), ctx.traceparent()));
    order
        .iter_mut()
        .for_each(|order| order.is_reserved = new.eval.as_ref().is_some_and(|eval| eval.reserved));
    begin(&mut tx, Actor::of(&ctx), &id, Beginning::Asked, NewRun { agent_id, ..new }).await?;
    if let Some(order) = order {
        offer_to_workers(&mut tx, &id, order).await?;
    }
    let created = run(&mut tx, &id).await?;
    tx.commit().await.map(|()| Created(created))
}

async fn offer_to_workers(tx: &mut Tx, id: &str, order: Order) -> Result<()> {
    let version = run(&mut *tx, id).await?.agent_version_id;
    let why_not = match catalog::settings(&mut *tx, &version)
        .await?
        .default_model
        .or(order.config.model.clone())
    {
        None => "its agent has no `default_model`",
        Some(_) if tx.app().vault.is_locked() => LOCKED,
        Some(_) => return queue::enqueue(tx, id, order).await,
    };
    sql!(
        "UPDATE runs SET status_reason = ? WHERE id = ?",
        format!("only a proxy can take this run, as {why_not}"),
        id
    )
    .run(tx)
    .await
    .map(drop)
}
