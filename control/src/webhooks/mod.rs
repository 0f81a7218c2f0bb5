//! Webhooks: where they go. Each follows the audit from a mark of its own.

mod delivery;

use base64::{Engine, prelude::BASE64_STANDARD};
pub(crate) use delivery::deliver_due;
use ferrule_api::{
    Page, id,
    webhooks::{NewWebhook, Webhook},
};
use ferrule_engine::detect::destination;

use crate::{
    caller::ADMINS,
    error::{Error, Result},
    store::{Listing, Word, sql},
    tx::{Actor, record},
    web::{Body, Created, Ctx, Json, List, Routes},
};

const MAX_A_TENANT: u64 = 16;
const SECRET_PREFIX: &str = "whsec_";

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/webhooks", ADMINS, "List webhooks", list);
    routes.add(
        "POST /v1/webhooks",
        ADMINS,
        "Announce approvals, threats and spent budgets at a URL",
        create,
    );
    routes.add("DELETE /v1/webhooks/{webhook_id}", ADMINS, "Delete a webhook", delete);
}

async fn list(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Webhook>>> {
    let rows = sql!("FROM webhooks WHERE tenant_id = ?", ctx.tenant_id());
    Listing::newest_first(rows)
        .page(&ctx.app.db, paging, |webhook: &Webhook| webhook.id.clone())
        .await
        .map(Json)
}

async fn create(ctx: Ctx, Body(new): Body<NewWebhook>) -> Result<Created<Webhook>> {
    let uri = new
        .url
        .parse::<http::Uri>()
        .ok()
        .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
    let uri = uri.ok_or_else(|| Error::bad_request("`url` must start with https:// or http://"))?;
    // Other tenants must not reach into the network that control runs in. A name can still lead
    // there, but nothing inside holds a certificate for it.
    let is_public = destination::of(&new.url)
        .iter()
        .all(|host| matches!(host, destination::Host::Domain(_)) && !host.is_private());
    if !(ctx.caller.is_root || (is_public && uri.scheme_str() == Some("https"))) {
        return Err(Error::bad_request("`url` must be https:// and a public domain name"));
    }
    let mut tx = ctx.begin().await?;
    if sql!("SELECT COUNT(*) AS value FROM webhooks WHERE tenant_id = ?", tx.tenant_id)
        .value::<u64>(&mut tx)
        .await?
        >= Some(MAX_A_TENANT)
    {
        return Err(Error::over_quota(format!("a tenant has at most {MAX_A_TENANT} webhooks")));
    }
    let secret = BASE64_STANDARD.encode(id::random::<32>()?);
    let webhook: Webhook = sql!(
        "INSERT INTO webhooks (id, tenant_id, url, host, format, signing_secret, delivered_seq, due_at, created_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING *",
        id::new("whk")?, tx.tenant_id, new.url, uri.host(), Word(new.format), secret, tx.head.seq, tx.now, tx.now,
    )
    .one(&mut tx)
    .await?;
    record(&mut tx, Actor::of(&ctx), "webhook.created", &webhook.id, &webhook)?;
    tx.commit()
        .await
        .map(|()| Created(Webhook { secret: Some(format!("{SECRET_PREFIX}{secret}")), ..webhook }))
}

async fn delete(ctx: Ctx, (): ()) -> Result<Json<Webhook>> {
    let mut tx = ctx.begin().await?;
    let webhook: Webhook =
        sql!("DELETE FROM webhooks WHERE id = ? RETURNING *", ctx.id()).one(&mut tx).await?;
    record(&mut tx, Actor::of(&ctx), "webhook.deleted", &webhook.id, &webhook)?;
    tx.commit().await.map(|()| Json(webhook))
}
