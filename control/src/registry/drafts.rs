//! Trying a change before it is made: what is wrong with it, and what it would have done to past calls.

use std::collections::HashMap;

use ferrule_api::{
    registry::{Agents, Checked, Draft, Entry, Kind, Policies, Source, SourceProblem},
    replay,
    security::AirlockConfig,
};
use ferrule_engine::{
    Policy,
    document::{Document, Problem},
    history::Comparison,
};
use serde_json::{Map, Value};

use super::{
    bundles::{airlock_overrides, compose, merge, shared_policy},
    content::{self, SHARED_POLICY, Sort},
};
use crate::{
    caller::READERS,
    catalog::entries,
    error::Result,
    replay::compare_by,
    store::{Sql, sql},
    web::{Body, Ctx, Json, Routes},
};

/// Those that were last active.
const MAX_AGENTS: u32 = 200;

pub(super) fn routes(routes: &mut Routes) {
    routes.add(
        "POST /v1/policies/check",
        READERS,
        "Find what is wrong in an agent's or a policy's file",
        check,
    );
    routes.add(
        "POST /v1/policies/{policy_id}/preview",
        READERS,
        "Replay its agents' latest 10,000 calls under a draft",
        preview_policy,
    );
    routes.add(
        "POST /v1/registry/agents/{agent_id}/preview",
        READERS,
        "Replay its latest 10,000 calls under a draft",
        preview_agent,
    );
    routes.add(
        "POST /v1/security/config/preview",
        READERS,
        "Replay the latest 10,000 calls under other Airlock settings",
        preview_airlock,
    );
}

async fn check(ctx: Ctx, Body(Source { source }): Body<Source>) -> Result<Json<Checked>> {
    let document = Document::decode(source.as_bytes());
    let uses_shared =
        document.parse::<Map<String, Value>>().is_ok_and(|keys| keys.contains_key(SHARED_POLICY));
    let mut problems = match uses_shared {
        true => Vec::new(),
        false => Policy::compile(&document)
            .map_or_else(|problem| vec![problem], |policy| policy.warnings().to_vec()),
    };
    if !problems.iter().any(|problem| problem.is_error) {
        let read = async {
            shared_policy(&ctx.app.db, ctx.tenant_id(), &spec_of::<Agents>(source)?).await
        };
        problems.extend(read.await.err().map(|error| Problem {
            is_error: true,
            message: error.message,
            help: None,
            span: 0..0,
        }));
    }
    let place = |problem: Problem| {
        let (line, column) = document.place(&problem);
        SourceProblem {
            is_error: problem.is_error,
            line,
            column,
            message: problem.message,
            help: problem.help,
        }
    };
    Ok(Json(Checked {
        valid: !problems.iter().any(|problem| problem.is_error),
        problems: problems.into_iter().map(place).collect(),
    }))
}

async fn preview_policy(
    ctx: Ctx,
    Body(Source { source }): Body<Source>,
) -> Result<Json<Comparison>> {
    preview(
        &ctx,
        sql!("AND a.policy_id = ?", ctx.id()),
        Some(spec_of::<Policies>(source)?),
        Map::new(),
    )
    .await
}

async fn preview_agent(
    ctx: Ctx,
    Body(Source { source }): Body<Source>,
) -> Result<Json<Comparison>> {
    preview(&ctx, sql!("AND e.id = ?", ctx.id()), Some(spec_of::<Agents>(source)?), Map::new())
        .await
}

async fn preview_airlock(ctx: Ctx, Body(change): Body<AirlockConfig>) -> Result<Json<Comparison>> {
    preview(&ctx, sql!(""), None, change.settings).await
}

fn spec_of<K: Kind>(source: String) -> Result<Value> {
    content::read(Sort::of::<K>(), &Draft { source: Some(source), ..Draft::default() })
        .map(Value::Object)
}

/// `draft` stands in for the agent or the policy that the path names.
async fn preview(
    ctx: &Ctx,
    which: Sql,
    draft: Option<Value>,
    airlock: Map<String, Value>,
) -> Result<Json<Comparison>> {
    let (db, mut policies) = (&ctx.app.db, HashMap::new());
    let mut overrides = airlock_overrides(db, ctx.tenant_id()).await?;
    merge(&mut overrides, airlock);
    let agents = entries()
        .then(sql!("WHERE e.tenant_id = ? AND e.kind = ?", ctx.tenant_id(), Agents::NAME))
        .then(which);
    let drafted =
        |entry: Entry| draft.clone().filter(|_| entry.id == ctx.id()).unwrap_or(entry.spec);
    for agent in agents
        .then(sql!("ORDER BY COALESCE(e.last_used_at, 0) DESC LIMIT ?", MAX_AGENTS))
        .all::<Entry>(db)
        .await?
    {
        let (name, spec) = (agent.name.clone(), drafted(agent));
        let shared = shared_policy(db, ctx.tenant_id(), &spec).await?.map(drafted);
        policies.insert(name, compose(&spec, shared.as_ref(), overrides.clone())?.0);
    }
    let names: Vec<String> = policies.keys().cloned().collect();
    compare_by(ctx, &replay::Draft::default(), &names, |agent| policies.get(agent)).await.map(Json)
}
