//! The routes for API keys and sign-in links.

mod signing;

use ferrule_api::{
    Page,
    access::{Key, KeyFilter, NewKey, Role, SignInLink},
};
use serde_json::json;

use crate::{
    auth::{
        insert_key, new_secret,
        sessions::{self, LINK_LASTS},
    },
    caller::{ADMINS, READERS},
    catalog,
    error::{Error, Result, checked_name},
    store::{Listing, Word, sql},
    tx::{Actor, record},
    web::{Body, Created, Ctx, Json, List, Routes},
};

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/api-keys", ADMINS, "List keys", list);
    routes.add("POST /v1/api-keys", ADMINS, "Create a key, which is shown this once", create);
    routes.add("GET /v1/api-keys/{key_id}", ADMINS, "Get a key", get);
    routes.add("POST /v1/api-keys/{key_id}/revoke", ADMINS, "Revoke a key", revoke);
    routes.add(
        "POST /v1/sign-in-links",
        READERS,
        "Make a link that signs one browser in to the dashboard, within ten minutes",
        create_link,
    );
    signing::routes(routes);
}

async fn list(ctx: Ctx, List(filter, paging): List<KeyFilter>) -> Result<Json<Page<Key>>> {
    let rows = sql!("FROM api_keys WHERE tenant_id = ?", ctx.tenant_id())
        .and("role = ?", filter.role.map(Word));
    Listing::newest_first(rows)
        .page(&ctx.app.db, paging, |key: &Key| key.id.clone())
        .await
        .map(Json)
}

async fn create(ctx: Ctx, Body(new): Body<NewKey>) -> Result<Created<Key>> {
    new.name.as_deref().map(checked_name).transpose()?;
    if (new.role == Role::Sidecar) != new.agent.is_some()
        || (new.may_start_runs && new.role != Role::Sidecar)
    {
        return Err(Error::bad_request(
            "a sidecar's key names the one agent that it serves; other keys take neither `agent` nor `may_start_runs`",
        ));
    }
    let agent_id = catalog::optional_agent_id(&ctx, new.agent.as_deref()).await?;
    let mut tx = ctx.begin().await?;
    if new.expires_at.is_some_and(|expiry| expiry <= tx.now) {
        return Err(Error::bad_request("`expires_at` has passed already"));
    }
    let key =
        insert_key(&mut tx, Actor::of(&ctx), &new, agent_id.as_deref(), &new_secret()?).await?;
    tx.commit().await.map(|()| Created(key))
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Key>> {
    sql!("SELECT * FROM api_keys WHERE id = ?", ctx.id()).one(&ctx.app.db).await.map(Json)
}

async fn revoke(ctx: Ctx, (): ()) -> Result<Json<Key>> {
    let mut tx = ctx.begin().await?;
    if sql!(
        "UPDATE api_keys SET revoked_at = ? WHERE id = ? AND revoked_at IS NULL",
        tx.now,
        ctx.id()
    )
    .run(&mut tx)
    .await?
        > 0
    {
        record(&mut tx, Actor::of(&ctx), "api_key.revoked", ctx.id(), &json!({}))?;
    }
    let admins = sql!(
        "SELECT id AS value FROM api_keys WHERE tenant_id = ? AND role = 'admin' AND revoked_at IS NULL",
        ctx.tenant_id()
    );
    if admins.value::<String>(&mut tx).await?.is_none() && ctx.caller.kind == "key" {
        return Err(Error::conflict("this is the last admin key; create another first"));
    }
    tx.commit().await?;
    get(ctx, ()).await
}

async fn create_link(ctx: Ctx, (): ()) -> Result<Json<SignInLink>> {
    // A session would outlive the token that it was made from.
    if ctx.caller.kind != "key" {
        return Err(Error::forbidden("only a key can make a link; sign in through the provider"));
    }
    let mut tx = ctx.begin().await?;
    let link = SignInLink {
        path: format!(
            "/sign-in/link?token={}",
            sessions::insert(&mut tx, &ctx.caller, true).await?
        ),
        expires_at: tx.now + LINK_LASTS,
    };
    tx.commit().await.map(|()| Json(link))
}
