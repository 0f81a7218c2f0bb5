//! Agents, policies, tools, MCP servers, prompts and workflows: one store of names with immutable versions.

mod bundles;
mod content;
mod drafts;
mod stats;
mod versions;

use std::marker::PhantomData;

pub(crate) use bundles::{merge, policy_of, publish, publish_all};
pub(crate) use content::gather_lists;
use ferrule_api::{
    Page,
    registry::{
        Agents, Draft, Entry, EntryFilter, Kind, Of, Policies, Prompts, Servers, Stats, Tools,
        Version, Workflows,
    },
};
use serde_json::json;
pub(crate) use stats::{Tally, add_to_agent, add_to_name};
pub(crate) use versions::{make_current, version};

use crate::{
    caller::{OPERATORS, RUN_READERS},
    catalog::{COLUMNS, ROWS, entry},
    error::{Error, Result},
    store::{Listing, Order, sql},
    tx::{Actor, record},
    web::{Body, Created, Ctx, Json, List, Routes},
};

pub(crate) fn routes(routes: &mut Routes) {
    kind_routes::<Agents>(routes);
    kind_routes::<Policies>(routes);
    kind_routes::<Tools>(routes);
    kind_routes::<Servers>(routes);
    kind_routes::<Prompts>(routes);
    kind_routes::<Workflows>(routes);
    drafts::routes(routes);
    for (kind, path) in [
        (Agents::NAME, Agents::PATH),
        (Tools::NAME, Tools::PATH),
        (Servers::NAME, Servers::PATH),
        (Prompts::NAME, Prompts::PATH),
    ] {
        routes.add(
            &format!("GET {path}/{{{kind}_id}}/stats"),
            RUN_READERS,
            "Get its use so far",
            get_stats,
        );
    }
    routes.add(
        "POST /v1/registry/agents/{agent_id}/pause",
        OPERATORS,
        "Refuse all the agent's calls",
        |ctx, ()| set_paused(ctx, true),
    );
    routes.add(
        "POST /v1/registry/agents/{agent_id}/resume",
        OPERATORS,
        "End the pause",
        |ctx, ()| set_paused(ctx, false),
    );
    routes.add(
        "PATCH /v1/policies/{policy_id}",
        OPERATORS,
        "Make a new version from `source`, or by merging keys into the latest",
        patch_policy,
    );
    routes.add(
        "DELETE /v1/policies/{policy_id}",
        OPERATORS,
        "Delete a policy that no agent uses",
        delete_policy,
    );
}

fn kind_routes<K: Kind>(routes: &mut Routes) {
    let (all, one, name) =
        (K::PATH, format!("{}/{{{}_id}}", K::PATH, K::NAME), K::NAME.replace('_', " "));
    routes.add(&format!("GET {all}"), RUN_READERS, &format!("List each {name}"), list::<K>);
    routes.add(
        &format!("POST {all}"),
        OPERATORS,
        &format!("Create the first version of a new {name}"),
        create::<K>,
    );
    routes.add(&format!("GET {one}"), RUN_READERS, &format!("Get one {name}, by id or name"), get);
    routes.add(&format!("GET {one}/versions"), RUN_READERS, "List its versions", list_versions);
    routes.add(
        &format!("POST {one}/versions"),
        OPERATORS,
        "Add a version, unless it is the same as the latest",
        add_version::<K>,
    );
}

async fn list<K: Kind>(
    ctx: Ctx,
    List(filter, paging): List<EntryFilter>,
) -> Result<Json<Page<Of<K>>>> {
    let rows =
        sql!(ROWS).then(sql!("WHERE e.tenant_id = ? AND e.kind = ?", ctx.tenant_id(), K::NAME));
    let rows = rows.and("e.name = ?", filter.name).and("e.project_id = ?", filter.project_id);
    let listing = Listing { columns: sql!(COLUMNS), rows, order: Order::NewestId("e.id") };
    listing
        .page(&ctx.app.db, paging, |Of(entry, PhantomData::<K>)| entry.id.clone())
        .await
        .map(Json)
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Entry>> {
    entry(&ctx.app.db, ctx.id()).await.map(Json)
}

async fn create<K: Kind>(ctx: Ctx, Body(draft): Body<Draft>) -> Result<Created<Entry>> {
    let mut tx = ctx.begin().await?;
    let id = versions::create(&mut tx, Actor::of(&ctx), content::Sort::of::<K>(), draft).await?;
    let created = entry(&mut tx, &id).await?;
    tx.commit().await.map(|()| Created(created))
}

async fn list_versions(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Version>>> {
    let listing = Listing {
        columns: sql!("*"),
        rows: sql!("FROM versions WHERE entry_id = ?", ctx.id()),
        order: Order::Highest("version"),
    };
    listing
        .page(&ctx.app.db, paging, |version: &Version| version.version.to_string())
        .await
        .map(Json)
}

async fn add_version<K: Kind>(ctx: Ctx, Body(draft): Body<Draft>) -> Result<Created<Version>> {
    let mut tx = ctx.begin().await?;
    let latest = entry(&mut tx, ctx.id()).await?;
    let version =
        versions::add(&mut tx, Actor::of(&ctx), content::Sort::of::<K>(), &latest, draft).await?;
    tx.commit().await.map(|()| Created(version))
}

async fn patch_policy(ctx: Ctx, Body(mut draft): Body<Draft>) -> Result<Json<Entry>> {
    let mut tx = ctx.begin().await?;
    let latest = entry(&mut tx, ctx.id()).await?;
    if draft.source.is_none() && draft.spec.is_empty() {
        draft.source.clone_from(&latest.source);
    }
    if draft.source.is_none() {
        let mut spec = latest.spec.as_object().cloned().unwrap_or_default();
        [&mut spec, &mut draft.spec].into_iter().for_each(content::gather_lists);
        merge(&mut spec, draft.spec);
        draft.spec = spec;
    }
    versions::add(&mut tx, Actor::of(&ctx), content::Sort::of::<Policies>(), &latest, draft)
        .await?;
    tx.commit().await?;
    get(ctx, ()).await
}

async fn delete_policy(ctx: Ctx, (): ()) -> Result<Json<Entry>> {
    let mut tx = ctx.begin().await?;
    let user = sql!(
        "SELECT e.name AS value FROM agents a JOIN entries e ON e.id = a.id WHERE a.policy_id = ? LIMIT 1",
        ctx.id()
    );
    if let Some(agent) = user.value::<String>(&mut tx).await? {
        return Err(Error::conflict(format!(
            "the agent `{agent}` uses this policy; give it another first"
        )));
    }
    let deleted = entry(&mut tx, ctx.id()).await?;
    sql!("DELETE FROM entries WHERE id = ?", ctx.id()).run(&mut tx).await?;
    record(&mut tx, Actor::of(&ctx), "policy.deleted", ctx.id(), &json!({"name": deleted.name}))?;
    tx.commit().await.map(|()| Json(deleted))
}

async fn set_paused(ctx: Ctx, paused: bool) -> Result<Json<Entry>> {
    let mut tx = ctx.begin().await?;
    if sql!(
        "UPDATE agents SET paused_flag = ? WHERE id = ? AND paused_flag <> ?",
        paused,
        ctx.id(),
        paused
    )
    .run(&mut tx)
    .await?
        > 0
    {
        record(
            &mut tx,
            Actor::of(&ctx),
            if paused { "agent.paused" } else { "agent.resumed" },
            ctx.id(),
            &json!({}),
        )?;
        bundles::publish(&mut tx, ctx.id()).await?;
    }
    tx.commit().await?;
    get(ctx, ()).await
}

async fn get_stats(ctx: Ctx, (): ()) -> Result<Json<Stats>> {
    let stats = sql!(
        "SELECT calls, refused, threats, cost AS cost_cents_micro, last_used_at,
                CASE WHEN kind = 'agent' THEN (SELECT COUNT(*) FROM runs WHERE agent_id = entries.id) END AS runs
         FROM entries WHERE id = ?",
        ctx.id(),
    );
    stats.one(&ctx.app.db).await.map(Json)
}
