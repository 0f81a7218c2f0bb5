//! Tenants and their quotas.

mod projects;

use std::io::Write;

use ferrule_api::{
    Page,
    access::{NewKey, Role},
    id,
    signing::Signer,
    tenants::{NewTenant, Quotas, Tenant},
};
use ferrule_engine::Digest;
use jiff::Timestamp;
pub(crate) use projects::project_or_first;

use crate::{
    app::App,
    auth,
    caller::{ADMINS, FIRST_SLUG, READERS, hash_of},
    error::{Error, Result, checked_name},
    logs,
    store::{Listing, On, Order, Stored, sql},
    tx::{Actor, Tx, record},
    web::{Body, Created, Ctx, Json, List, Routes},
};

const SHORTEST_GOOD_KEY: usize = 20;

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/tenants",
        READERS,
        "List tenants: the caller's own, or all for the first tenant's admins",
        list,
    );
    routes.add(
        "POST /v1/tenants",
        ADMINS,
        "Create a tenant and its first key (first tenant only)",
        create,
    );
    routes.add("GET /v1/tenants/{tenant_id}", READERS, "Get a tenant", get);
    routes.add("GET /v1/tenants/{tenant_id}/quotas", READERS, "Get a tenant's quotas", get_quotas);
    routes.add(
        "PUT /v1/tenants/{tenant_id}/quotas",
        ADMINS,
        "Replace a tenant's quotas (first tenant only)",
        put_quotas,
    );
    projects::routes(routes);
}

/// Makes the first tenant if there is none. `FERRULE_ADMIN_KEY` is also the way back in after the
/// admin keys are lost: a value that was never a key becomes one.
pub(crate) async fn bootstrap(app: &App, given: Option<String>) -> Result<()> {
    if given.as_ref().is_some_and(|key| key.len() < SHORTEST_GOOD_KEY) {
        logs::warning("FERRULE_ADMIN_KEY is short enough to guess; use 32 random bytes");
    }
    let first = || {
        sql!("SELECT id AS value FROM tenants WHERE slug = ?", FIRST_SLUG).value::<String>(&app.db)
    };
    if first().await?.is_none() {
        let secret = given.clone().map_or_else(auth::new_secret, Ok)?;
        match insert(app, Actor::SYSTEM, FIRST_SLUG, FIRST_SLUG, &secret).await {
            Ok(_) if given.is_none() => {
                _ = writeln!(
                    std::io::stderr(),
                    "ferrule: the first admin key, shown this once:\n\n    export FERRULE_API_KEY={secret}\n"
                )
            }
            // Another replica was quicker.
            Err(error) if error.status != http::StatusCode::CONFLICT => return Err(error),
            _ => {}
        }
    }
    let worker_key = std::env::var("FERRULE_WORKER_KEY")
        .ok()
        .map(|key| key.trim().to_owned())
        .filter(|key| !key.is_empty());
    for (secret, role) in [(given, Role::Admin), (worker_key, Role::Worker)] {
        let (Some(secret), Some(tenant_id)) = (secret, first().await?) else { continue };
        let mut tx = Tx::begin(app, &tenant_id).await?;
        if sql!("SELECT id AS value FROM api_keys WHERE hash = ?", hash_of(&secret))
            .value::<String>(&mut tx)
            .await?
            .is_none()
        {
            auth::insert_key(&mut tx, Actor::SYSTEM, &first_key(role), None, &secret).await?;
        }
        tx.commit().await?;
    }
    Ok(())
}

pub(crate) async fn quotas<'a>(on: impl Into<On<'a>>, tenant_id: &str) -> Result<Quotas> {
    #[derive(serde::Deserialize)]
    struct Row {
        quotas: Quotas,
        quotas_version: u64,
    }
    let row: Row = sql!("SELECT quotas_json, quotas_version FROM tenants WHERE id = ?", tenant_id)
        .one(on)
        .await?;
    Ok(Quotas { version: Some(row.quotas_version), ..row.quotas })
}

fn first_key(role: Role) -> NewKey {
    NewKey {
        role,
        name: Some(format!("first {}", role.name())),
        agent: None,
        may_start_runs: false,
        expires_at: None,
    }
}

async fn insert(
    app: &App,
    actor: Actor<'_>,
    name: &str,
    slug: &str,
    secret: &str,
) -> Result<Tenant> {
    let tenant = Tenant {
        id: id::new("ten")?,
        name: name.into(),
        slug: slug.into(),
        created_at: Timestamp::now(),
        admin_key: None,
    };
    let row = sql!(
        "INSERT INTO tenants (id, name, slug, root_flag, quotas_json, signing_seed, audit_hash, created_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        tenant.id,
        name,
        slug,
        slug == FIRST_SLUG,
        Stored(Quotas::default()),
        Signer::new_seed()?,
        Digest::default(),
        tenant.created_at,
    );
    let mut tx = Tx::begin_after(app, &tenant.id, Some(row)).await?;
    record(&mut tx, actor, "tenant.created", &tenant.id, &tenant)?;
    let workspace = projects::insert_workspace(&mut tx, actor, FIRST_SLUG).await?;
    projects::insert_project(&mut tx, actor, &workspace.id, FIRST_SLUG).await?;
    auth::insert_key(&mut tx, actor, &first_key(Role::Admin), None, secret).await?;
    tx.commit().await.map(|()| tenant)
}

fn only_root(ctx: &Ctx) -> Result<()> {
    ctx.caller
        .is_root
        .then_some(())
        .ok_or_else(|| Error::forbidden("this is for the admins of the first tenant"))
}

async fn list(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Tenant>>> {
    let rows = sql!("FROM tenants WHERE 1 = 1")
        .and("id = ?", Some(ctx.tenant_id()).filter(|_| !ctx.caller.rules_all_tenants()));
    let listing =
        Listing { columns: sql!("id, name, slug, created_at"), rows, order: Order::NewestId("id") };
    listing.page(&ctx.app.db, paging, |tenant: &Tenant| tenant.id.clone()).await.map(Json)
}

async fn create(ctx: Ctx, Body(new): Body<NewTenant>) -> Result<Created<Tenant>> {
    only_root(&ctx)?;
    let (name, secret) = (checked_name(&new.name)?, auth::new_secret()?);
    let slug = checked_name(new.slug.as_deref().unwrap_or(name))?;
    if id::is_one_of("ten", slug) {
        return Err(Error::bad_request("a slug cannot look like a tenant's id"));
    }
    let tenant = insert(&ctx.app, Actor::of(&ctx), name, slug, &secret).await?;
    let mut own = ctx.begin().await?;
    record(&mut own, Actor::of(&ctx), "tenant.created", &tenant.id, &tenant)?;
    own.commit().await.map(|()| Created(Tenant { admin_key: Some(secret), ..tenant }))
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Tenant>> {
    sql!("SELECT id, name, slug, created_at FROM tenants WHERE id = ?", ctx.id())
        .one(&ctx.app.db)
        .await
        .map(Json)
}

async fn get_quotas(ctx: Ctx, (): ()) -> Result<Json<Quotas>> {
    quotas(&ctx.app.db, ctx.id()).await.map(Json)
}

async fn put_quotas(ctx: Ctx, Body(new): Body<Quotas>) -> Result<Json<Quotas>> {
    only_root(&ctx)?;
    let mut tx = Tx::begin(&ctx.app, ctx.id()).await?;
    let version = quotas(&mut tx, ctx.id()).await?.version.unwrap_or_default();
    Error::unless_current(new.version, version)?;
    let new = Quotas { version: Some(version + 1), ..new };
    sql!(
        "UPDATE tenants SET quotas_json = ?, quotas_version = ? WHERE id = ?",
        Stored(&new),
        version + 1,
        ctx.id()
    )
    .run(&mut tx)
    .await?;
    record(&mut tx, Actor::of(&ctx), "tenant.quotas_updated", ctx.id(), &new)?;
    tx.commit().await.map(|()| Json(new))
}
