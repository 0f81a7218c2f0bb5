//! Threats, and the Airlock settings of a whole tenant.

use ferrule_api::{
    Page,
    security::{AirlockConfig, AirlockView, Threat, ThreatFilter},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    caller::{OPERATORS, READERS},
    catalog,
    error::{Error, Result},
    registry,
    store::{Listing, On, Stored, Word, sql},
    tx::{Actor, record},
    web::{Body, Ctx, Json, List, Routes},
};

pub(crate) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/security/threats", READERS, "List what the Airlock found", list);
    routes.add("GET /v1/security/threats/{threat_id}", READERS, "Get a threat", get);
    routes.add(
        "GET /v1/security/config",
        READERS,
        "Get the Airlock settings that override every agent's",
        get_config,
    );
    routes.add(
        "PUT /v1/security/config",
        OPERATORS,
        "Change those settings, and push them to every proxy",
        put_config,
    );
}

async fn list(ctx: Ctx, List(filter, paging): List<ThreatFilter>) -> Result<Json<Page<Threat>>> {
    let rows = sql!("FROM threats WHERE tenant_id = ?", ctx.tenant_id())
        .and("run_id = ?", filter.run_id)
        .and("agent_id = ?", catalog::optional_agent_id(&ctx, filter.agent_id.as_deref()).await?)
        .and("risk_level = ?", filter.risk_level.map(Word))
        .and("violation_type = ?", filter.violation_type)
        .and("action = ?", filter.action);
    Listing::newest_first(rows)
        .page(&ctx.app.db, paging, |threat: &Threat| threat.id.clone())
        .await
        .map(Json)
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Threat>> {
    sql!("SELECT * FROM threats WHERE id = ?", ctx.id()).one(&ctx.app.db).await.map(Json)
}

#[derive(Deserialize)]
struct Settings {
    airlock: Map<String, Value>,
    airlock_version: u64,
}

impl Settings {
    async fn of<'a>(on: impl Into<On<'a>>, tenant_id: &str) -> Result<Self> {
        sql!("SELECT airlock_json, airlock_version FROM tenants WHERE id = ?", tenant_id)
            .one(on)
            .await
    }

    fn view(&self) -> AirlockView {
        let mut settings = ferrule_engine::Policy::airlock_defaults();
        registry::merge(&mut settings, self.airlock.clone());
        AirlockView {
            version: self.airlock_version,
            overrides: self.airlock.clone(),
            previous_mode: None,
            updated_at: None,
            settings,
        }
    }
}

async fn get_config(ctx: Ctx, (): ()) -> Result<Json<AirlockView>> {
    Ok(Json(Settings::of(&ctx.app.db, ctx.tenant_id()).await?.view()))
}

async fn put_config(ctx: Ctx, Body(change): Body<AirlockConfig>) -> Result<Json<AirlockView>> {
    let mut tx = ctx.begin().await?;
    let mut settings = Settings::of(&mut tx, ctx.tenant_id()).await?;
    Error::unless_current(change.version, settings.airlock_version)?;
    let (previous_mode, updated_at) = (settings.view().settings.remove("mode"), Some(tx.now));
    registry::merge(&mut settings.airlock, change.settings);
    settings.airlock_version += 1;
    catalog::compile_json(&Map::from_iter([("airlock".into(), settings.airlock.clone().into())]))?;
    sql!(
        "UPDATE tenants SET airlock_json = ?, airlock_version = ? WHERE id = ?",
        Stored(&settings.airlock),
        settings.airlock_version,
        tx.tenant_id
    )
    .run(&mut tx)
    .await?;
    record(
        &mut tx,
        Actor::of(&ctx),
        "airlock.updated",
        ctx.tenant_id(),
        &json!({"settings": settings.airlock}),
    )?;
    registry::publish_all(&mut tx, None).await?;
    tx.commit().await.map(|()| Json(AirlockView { previous_mode, updated_at, ..settings.view() }))
}
