//! How runs begin and go on, and what their children share in that.

use ferrule_api::runs::{NewRun, Run, RunConfig, RunStatus};
use ferrule_engine::{
    Label,
    json::{Json, Strictness},
    redact,
};
use serde::Deserialize;
use serde_json::json;

use super::limits;
use crate::{
    catalog,
    error::{Error, Result},
    store::{Stored, Word, sql},
    tenants,
    tx::{Actor, Event, Tx},
};

const MAX_DEPTH: u64 = 16;
const MAX_INPUT_BYTES: usize = 64 << 10;
const DAY_MS: u64 = 86_400_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Beginning {
    /// Through the API.
    Asked,
    /// By its parent. If its agent is paused, it waits.
    Delegated,
    /// By a proxy whose key may start runs.
    Attached,
    Standing,
}

#[derive(Deserialize)]
pub(crate) struct Member {
    pub(crate) id: String,
    pub(crate) agent_id: String,
    pub(crate) agent: String,
    /// A run that a budget has stopped goes on if the policy lets it, so its status does not say.
    pub(crate) completed_at: Option<jiff::Timestamp>,
    depth: u64,
    eval: bool,
    pub(super) labels: Vec<Label>,
}

/// `new.agent_id` is an id by now.
pub(crate) async fn begin(
    tx: &mut Tx,
    actor: Actor<'_>,
    id: &str,
    how: Beginning,
    new: NewRun,
) -> Result<()> {
    let agent = catalog::entry(&mut *tx, &new.agent_id).await?;
    if how == Beginning::Asked && agent.paused == Some(true) {
        return Err(Error::conflict("the agent is paused"));
    }
    if how != Beginning::Standing {
        check_quotas(tx).await?;
    }
    let parent = match &new.parent_run_id {
        Some(parent) => Some(living_parent(tx, parent).await?),
        None => None,
    };
    let input = new
        .input
        .as_ref()
        .map(|input| Json::parse(input.get().as_bytes(), Strictness::LENIENT))
        .transpose()
        .map_err(Error::bad_request)?;
    let status = if matches!(how, Beginning::Asked | Beginning::Delegated) {
        RunStatus::Queued
    } else {
        RunStatus::Running
    };
    let is_eval = new.eval.is_some() || parent.as_ref().is_some_and(|parent| parent.eval);
    let version_id = new.eval.map_or(agent.version_id.clone(), |eval| eval.agent_version_id);
    check_version(tx, &agent.id, &version_id).await?;
    let (depth, labels) =
        parent.map(|parent| (parent.depth + 1, parent.labels)).unwrap_or_default();
    sql!(
        "INSERT INTO runs (id, tenant_id, project_id, agent_id, agent, agent_version_id, parent_run_id, depth, eval_flag, standing_flag, status,
                           input_json, config_json, limits_json, labels_json, created_at)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        id, tx.tenant_id, agent.project_id, agent.id, agent.name, version_id, new.parent_run_id, depth, is_eval, how == Beginning::Standing, Word(status),
        input.map(|input| Stored(redact::arguments(input, MAX_INPUT_BYTES))), Stored(shown(&new.config)), Stored(limits::given(&new.config)?), Stored(labels), tx.now,
    )
    .run(&mut *tx)
    .await?;
    let details = json!({"parent_run_id": new.parent_run_id, "standing": how == Beginning::Standing, "config": shown(&new.config)});
    tx.audit(&Event::new(actor, "run.created", id, &details)?.in_run(&agent.name, id))
}

pub(crate) async fn check_version(tx: &mut Tx, agent_id: &str, version_id: &str) -> Result<()> {
    let has_bundle = sql!(
        "SELECT a.id AS value FROM agents a JOIN entries e ON e.id = a.id
         WHERE a.id = ? AND (e.version_id = ? OR (a.challenger_id = ? AND a.challenger_json IS NOT NULL))",
        agent_id, version_id, version_id
    );
    let found = has_bundle.value::<String>(tx).await?;
    found.map(drop).ok_or_else(|| {
        Error::conflict(
            "only the agent's champion, or a challenger whose policy is there, can be run",
        )
    })
}

/// The run that an agent's calls belong to unless they name another.
pub(crate) async fn standing(tx: &mut Tx, actor: Actor<'_>, agent_id: &str) -> Result<String> {
    let known = sql!(
        "SELECT r.id AS value FROM agents a JOIN runs r ON r.id = a.standing_run_id WHERE a.id = ? AND r.completed_at IS NULL",
        agent_id,
    );
    if let Some(run_id) = known.value(&mut *tx).await? {
        return Ok(run_id);
    }
    let (run_id, new) =
        (ferrule_api::id::new("run")?, NewRun { agent_id: agent_id.into(), ..NewRun::default() });
    begin(tx, actor, &run_id, Beginning::Standing, new).await?;
    sql!("UPDATE agents SET standing_run_id = ? WHERE id = ?", run_id, agent_id)
        .run(tx)
        .await
        .map(|_| run_id)
}

/// What it has spent stays spent.
pub(crate) async fn reopen(tx: &mut Tx, run: &Run, config: &RunConfig) -> Result<()> {
    if let Some(parent) = &run.parent_run_id {
        living_parent(tx, parent).await?;
    }
    if run.eval {
        check_version(tx, &run.agent_id, &run.agent_version_id).await?;
    }
    check_quotas(tx).await?;
    sql!(
        "UPDATE runs SET status = 'queued', status_reason = NULL, completed_at = NULL, config_json = ?, limits_json = ? WHERE id = ?",
        Stored(shown(config)), Stored(limits::given(config)?), run.id,
    )
    .run(&mut *tx)
    .await?;
    catalog::wake_proxies(tx, &run.agent_id).await
}

/// Moves a run between running and waiting.
pub(crate) async fn set_status(tx: &mut Tx, id: &str) -> Result<()> {
    sql!(
        "UPDATE runs SET status = CASE WHEN EXISTS (SELECT 1 FROM approvals WHERE tenant_id = ? AND status = 'pending' AND run_id = ?)
                                  THEN 'waiting_approval' ELSE 'running' END
         WHERE id = ? AND status IN ('queued', 'running', 'waiting_approval')",
        tx.tenant_id, id, id,
    )
    .run(tx)
    .await
    .map(drop)
}

/// The run and its descendants.
pub(crate) async fn family(tx: &mut Tx, id: &str) -> Result<Vec<Member>> {
    sql!(
        "WITH RECURSIVE family (id) AS (SELECT id FROM runs WHERE id = ? UNION SELECT r.id FROM runs r JOIN family f ON r.parent_run_id = f.id)
         SELECT r.id, r.agent_id, r.agent, r.completed_at, r.depth, r.eval_flag, r.labels_json FROM runs r JOIN family f ON f.id = r.id ORDER BY r.depth",
        id,
    )
    .all(tx)
    .await
}

async fn living_parent(tx: &mut Tx, id: &str) -> Result<Member> {
    let parent: Option<Member> =
        sql!("SELECT * FROM runs WHERE id = ? AND tenant_id = ?", id, tx.tenant_id)
            .optional(tx)
            .await?;
    match parent.ok_or_else(|| Error::not_found("there is no such parent run"))? {
        parent if parent.completed_at.is_some() => Err(Error::conflict("the parent run has ended")),
        parent if parent.depth >= MAX_DEPTH => {
            Err(Error::bad_request(format!("runs nest at most {MAX_DEPTH} deep")))
        }
        parent => Ok(parent),
    }
}

fn shown(config: &RunConfig) -> RunConfig {
    let clean = |text: &Option<String>| {
        text.as_ref().map(|text| {
            ferrule_engine::text::prefix(&redact::text(text), MAX_INPUT_BYTES).to_owned()
        })
    };
    RunConfig {
        system_prompt: clean(&config.system_prompt),
        model: clean(&config.model),
        ..config.clone()
    }
}

async fn check_quotas(tx: &mut Tx) -> Result<()> {
    let tenant_id = tx.tenant_id.clone();
    let quotas = tenants::quotas(&mut *tx, &tenant_id).await?;
    let today = sql!("AND created_at >= ?", ferrule_api::now() / DAY_MS * DAY_MS);
    let under_way = sql!("AND status IN ('queued', 'running', 'waiting_approval')");
    for (limit, which, what) in [
        (quotas.daily_run_limit, today, "a day"),
        (quotas.concurrent_run_limit, under_way, "at a time"),
    ] {
        let Some(limit) = limit else { continue };
        let count = sql!(
            "SELECT COUNT(*) AS value FROM runs WHERE tenant_id = ? AND standing_flag = 0",
            tenant_id
        )
        .then(which);
        if count.value::<u32>(&mut *tx).await? >= Some(limit) {
            return Err(Error::over_quota(format!(
                "the tenant's quota of {limit} runs {what} is reached"
            )));
        }
    }
    Ok(())
}
