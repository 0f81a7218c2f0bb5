//! Deciding the audit's calls again: under a draft, or one under the policy of its time.

use std::collections::HashMap;

use ferrule_api::{
    audit::AuditEntry,
    replay::{Draft, PastDecision},
    sidecar::Bundle,
    signing::Signed,
};
use ferrule_engine::{
    Digest, Policy,
    detect::own_files::Guard,
    document::Document,
    history::{Comparison, Rederived, Simulation},
};

use crate::{
    audit,
    caller::READERS,
    error::{Error, Result},
    store::{Db, Sql, sql},
    web::{Body, Ctx, Json, Routes},
};

const USUAL_CALLS: u32 = 10_000;
const MAX_CALLS: u32 = 200_000;
const MAX_EXAMPLES: u32 = 100;
const PAGE: u32 = 500;

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "POST /v1/policies/replay",
        READERS,
        "List the past calls that a draft policy would decide otherwise",
        compare,
    );
    routes.add(
        "POST /v1/decisions/replay",
        READERS,
        "Make one past decision again, under the policy of its time",
        rederive,
    );
}

pub(crate) async fn compare(ctx: Ctx, Body(draft): Body<Draft, 5>) -> Result<Json<Comparison>> {
    let policy = compile(&draft.source)?;
    compare_by(&ctx, &draft, draft.agent.as_slice(), |_| Some(&policy)).await.map(Json)
}

/// Of these agents, or with none of all. `draft_for` gives each one's policy; the calls of one without are passed over.
pub(crate) async fn compare_by<'a>(
    ctx: &Ctx,
    draft: &Draft,
    agents: &[String],
    draft_for: impl Fn(&str) -> Option<&'a Policy>,
) -> Result<Comparison> {
    let (limit, examples) = (draft.limit.unwrap_or(USUAL_CALLS), draft.examples.unwrap_or(5));
    if !(1..=MAX_CALLS).contains(&limit) || examples > MAX_EXAMPLES {
        return Err(Error::bad_request(format!(
            "`limit` is from 1 to {MAX_CALLS}, and `examples` at most {MAX_EXAMPLES}"
        )));
    }
    let from = match draft.since {
        Some(since) => Some(audit::first_seq_from(&ctx.app.db, ctx.tenant_id(), since).await?),
        None => None,
    };
    let of_agents = if agents.is_empty() {
        sql!("")
    } else {
        sql!("AND agent IN (").list(agents.iter().map(|agent| sql!("?", agent))).then(sql!(")"))
    };
    let rows = calls_of(ctx).then(of_agents).and("seq >= ?", from);
    let (mut simulation, mut comparison, mut calls) =
        (simulation(), Comparison::default(), Calls::latest(&ctx.app.db, rows, limit).await?);
    while let Some(page) = calls.next(&ctx.app.db).await? {
        for past in page.iter().filter_map(AuditEntry::as_call) {
            past.agent.as_deref().and_then(&draft_for).and_then(|policy| {
                simulation.compare(policy, &past, &mut comparison, examples as usize)
            });
        }
    }
    Ok(comparison)
}

async fn rederive(
    ctx: Ctx,
    Body(PastDecision { decision: id }): Body<PastDecision>,
) -> Result<Json<Rederived>> {
    let db = &ctx.app.db;
    let is_hash = id.len() >= 12 && id.bytes().all(|b| b.is_ascii_hexdigit());
    let recent = audit::head_seq(db, ctx.tenant_id()).await?.saturating_sub(MAX_CALLS.into());
    let named = match is_hash {
        true => sql!("AND seq > ? AND line LIKE ?", recent, format!(r#"%"provenance_id":"{id}%"#)),
        false => sql!("AND resource_id = ?", id),
    };
    let found =
        audit::entries(db, calls_of(&ctx).then(named).then(sql!("ORDER BY seq DESC LIMIT 1")))
            .await?
            .pop();
    let found = found.ok_or_else(|| {
        Error::not_found(
            "there is no such decision; give a step's id, as `ferrule run logs --json` shows it",
        )
    })?;
    let rows =
        calls_of(&ctx).and("agent = ?", found.agent.as_ref()).and("seq <= ?", Some(found.seq));
    let (mut simulation, mut policies, mut calls) =
        (simulation(), HashMap::new(), Calls::latest(db, rows, MAX_CALLS).await?);
    while let Some(page) = calls.next(db).await? {
        for (entry, past) in page.iter().filter_map(|entry| Some((entry, entry.as_call()?))) {
            let Some(hash) =
                past.policy_hash().filter(|_| entry.seq == found.seq || !past.is_beyond_policy())
            else {
                continue;
            };
            let policy = match policies.entry(hash) {
                std::collections::hash_map::Entry::Occupied(known) => known.into_mut(),
                std::collections::hash_map::Entry::Vacant(place) => {
                    place.insert(sent_policy(&ctx, hash, entry.agent.as_deref()).await?)
                }
            };
            match (policy, entry.seq == found.seq) {
                (Some(policy), true) => return Ok(Json(simulation.rederive(policy, &past))),
                (Some(policy), false) => _ = simulation.decide(policy, &past),
                (None, _) => {}
            }
        }
    }
    Err(Error::conflict(
        "control does not have the policy of that time, as with a delegate's run or a servers file's allowlist; replay it where its proxy ran",
    ))
}

/// One that was sent before control kept them is still there if it is in force.
async fn sent_policy(ctx: &Ctx, hash: Digest, agent: Option<&str>) -> Result<Option<Policy>> {
    let kept = sql!(
        "SELECT source AS value FROM sent_policies WHERE tenant_id = ? AND hash = ?",
        ctx.tenant_id(),
        hash
    )
    .value::<String>(&ctx.app.db)
    .await?;
    let in_force = sql!(
        "SELECT a.bundle_json AS value_json FROM agents a JOIN entries e ON e.id = a.id WHERE a.tenant_id = ? AND e.name = ?",
        ctx.tenant_id(),
        agent
    );
    let in_force =
        in_force.value::<Signed>(&ctx.app.db).await?.and_then(|signed| signed.open::<Bundle>());
    Ok(kept
        .or(in_force.map(|bundle| bundle.policy))
        .and_then(|source| compile(&source).ok())
        .filter(|policy| policy.hash() == hash))
}

pub(crate) fn compile(source: &str) -> Result<Policy> {
    let document = Document::decode(source.as_bytes());
    Policy::compile(&document)
        .map_err(|problem| Error::bad_request(document.render("policy", &problem)))
}

/// Control does not know where a proxy keeps its files.
fn simulation() -> Simulation {
    Simulation::new(Guard::new(&[], None, None), ferrule_api::now(), Simulation::RUNS)
}

fn calls_of(ctx: &Ctx) -> Sql {
    sql!("FROM audit WHERE tenant_id = ? AND step_number IS NOT NULL", ctx.tenant_id())
}

/// Pages of calls with their outcomes, oldest first.
struct Calls {
    rows: Sql,
    after: Option<u64>,
    left: u32,
}

impl Calls {
    async fn latest(db: &Db, rows: Sql, limit: u32) -> Result<Self> {
        let before = sql!("SELECT seq AS value")
            .then(rows.clone())
            .then(sql!("ORDER BY seq DESC LIMIT 1 OFFSET ?", limit));
        Ok(Self { after: before.value(db).await?, rows, left: limit })
    }

    async fn next(&mut self, db: &Db) -> Result<Option<Vec<AuditEntry>>> {
        let next = self
            .rows
            .clone()
            .and("seq > ?", self.after)
            .then(sql!("ORDER BY seq LIMIT ?", PAGE.min(self.left)));
        let mut page = audit::entries(db, next).await?;
        audit::join_outcomes(db, page.iter_mut().collect()).await?;
        (self.after, self.left) =
            (page.last().map(|entry| entry.seq), self.left.saturating_sub(PAGE));
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}
