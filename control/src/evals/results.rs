//! From a runner's scores to a stored result.

use std::collections::HashSet;

use ferrule_api::{
    evals::{Eval, Harness, MAX_TRIALS, NewEval, ScoreStatus, Trial, interval},
    id,
    runs::RunStatus,
};
use ferrule_engine::{AgentSettings, CENT, json::word, secrets};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{clean, hash_of};
use crate::{
    catalog,
    error::{Error, Result, checked_name},
    registry, runs,
    store::{Db, Stored, sql},
    tx::{Actor, record},
    web::{Body, Created, Ctx},
};

const MAX_SCORERS: usize = 32;
const MAX_HARNESS_BYTES: usize = 16 << 10;

pub(super) async fn store(ctx: Ctx, Body(new): Body<NewEval, 16>) -> Result<Created<Eval>> {
    let NewEval { agent_version_id, setting, harness: given, mut trials } = new;
    checked_name(&setting.suite)?;
    let runs: HashSet<&str> = trials.iter().map(|trial| &*trial.run_id).collect();
    if !(1..=MAX_TRIALS).contains(&trials.len()) || runs.len() < trials.len() {
        return Err(Error::bad_request(format!(
            "an eval has from 1 to {MAX_TRIALS} trials, each with a run of its own"
        )));
    }
    let described = json!(given).to_string();
    if described.len() > MAX_HARNESS_BYTES
        || !secrets::find(&described, secrets::Kinds::SURE_CREDENTIALS).is_empty()
    {
        return Err(Error::bad_request(format!(
            "`harness` has at most {MAX_HARNESS_BYTES} bytes, and no credential"
        )));
    }
    let (db, mut models) = (&ctx.app.db, HashSet::new());
    for trial in &mut trials {
        let own = sql!(
            "SELECT *, cost AS cost_cents_micro FROM runs WHERE id = ? AND tenant_id = ? AND eval_flag = 1 AND agent_version_id = ? AND completed_at IS NOT NULL",
            trial.run_id,
            ctx.tenant_id(),
            agent_version_id
        );
        let run: ferrule_api::runs::Run = own.optional(db).await?.ok_or_else(|| {
            Error::bad_request(
                "a trial's run must be an eval's run of this version, and have ended",
            )
        })?;
        // Or the result would be of something else than the version.
        if run.config.system_prompt.is_some() || run.config.max_iterations.is_some() {
            return Err(Error::bad_request(
                "a trial's run may change only the model and the budget",
            ));
        }
        trial.problem = (run.status != RunStatus::Completed).then(|| {
            format!("the run is {} {}", word(&run.status), run.status_reason.unwrap_or_default())
                .trim_end()
                .into()
        });
        models.insert(run.config.model);
        judge(db, ctx.tenant_id(), trial).await?;
    }
    let mut models = models.into_iter();
    let (Some(model), None) = (models.next(), models.next()) else {
        return Err(Error::bad_request("the trials' runs name different models"));
    };

    let mut tx = ctx.begin().await?;
    let agent_id = sql!("SELECT entry_id AS value FROM versions WHERE id = ?", agent_version_id)
        .value::<String>(&mut tx)
        .await?;
    let agent = catalog::entry(&mut tx, &agent_id.unwrap_or_default()).await?;
    let settings = catalog::settings(&mut tx, &agent_version_id).await?;
    let (policy, text) = registry::policy_of(&mut tx, &agent_version_id, Map::new()).await?;
    let harness = harness(given, serde_json::from_str(&text)?, &settings)?;
    let count = trials.len() as u64;
    let (passed, mean) =
        (trials.iter().filter(|trial| trial.passed).count() as u64, |of: fn(&Trial) -> f64| {
            trials.iter().map(of).sum::<f64>() / count as f64
        });
    let summary = Eval {
        format: Eval::FORMAT,
        id: id::new("evl")?,
        agent: agent.name,
        agent_version: registry::version(&mut tx, &agent_version_id).await?.version,
        agent_version_id,
        policy_hash: policy.hash(),
        setting,
        model: model.or(settings.default_model).unwrap_or_default(),
        harness_hash: hash_of(&harness)?,
        harness,
        tasks: trials.iter().map(|trial| &trial.task_id).collect::<HashSet<_>>().len() as u64,
        total_trials: count,
        errors: trials.iter().filter(|trial| trial.has_error()).count() as u64,
        pass_rate: 100.0 * passed as f64 / count as f64,
        pass_rate_interval: interval(passed, count).map(|end| 100.0 * end),
        avg_score: mean(|trial| trial.score),
        cost_per_task: mean(|trial| trial.cost_cents),
        created_at: tx.now,
        trials: Vec::new(),
    };
    sql!(
        "INSERT INTO evals (id, tenant_id, agent_id, agent_version_id, suite, model, harness_hash, mock_flag, partial_flag, summary_json, trials_json)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        summary.id, tx.tenant_id, agent.id, summary.agent_version_id, summary.setting.suite, summary.model, summary.harness_hash,
        summary.setting.mock, summary.setting.partial, Stored(&summary), Stored(&trials),
    )
    .run(&mut tx)
    .await?;
    let stored = super::eval(&mut tx, &summary.id).await?;
    let details = json!({"agent": stored.agent, "version": stored.agent_version, "suite": stored.setting.suite, "pass_rate": stored.pass_rate, "content_hash": hash_of(&stored)?});
    record(&mut tx, Actor::of(&ctx), "eval.stored", &stored.id, &details)?;
    tx.commit().await.map(|()| Created(stored))
}

async fn judge(db: &Db, tenant_id: &str, trial: &mut Trial) -> Result<()> {
    if !(1..=MAX_SCORERS).contains(&trial.scores.len())
        || trial.scores.iter().any(|score| !(0.0..=1.0).contains(&score.score))
    {
        return Err(Error::bad_request(format!(
            "a trial has from 1 to {MAX_SCORERS} scores, each from 0 to 1"
        )));
    }
    trial.task_id = clean(&trial.task_id);
    let [mut cost, mut overhead] = costs(db, tenant_id, &trial.run_id).await?;
    for score in &mut trial.scores {
        (score.scorer, score.reason) = (clean(&score.scorer), clean(&score.reason));
        score.run_id = score.run_id.take().filter(|run_id| id::is_one_of("run", run_id));
        score.score = if score.status == ScoreStatus::Error { 0.0 } else { score.score };
        if let Some(run_id) = &score.run_id {
            let [judging, _] = costs(db, tenant_id, run_id).await?;
            (cost, overhead) = (cost + judging, overhead + judging);
        }
    }
    (trial.cost_cents, trial.overhead_cents) = (cost, overhead);
    trial.passed = trial.problem.is_none()
        && trial.scores.iter().all(|score| score.status == ScoreStatus::Passed);
    let mean =
        trial.scores.iter().map(|score| score.score).sum::<f64>() / trial.scores.len() as f64;
    trial.score = if trial.problem.is_none() { mean } else { 0.0 };
    Ok(())
}

/// All of it, and the overhead, in cents: of a run and its descendants.
async fn costs(db: &Db, tenant_id: &str, run_id: &str) -> Result<[f64; 2]> {
    #[derive(Deserialize)]
    struct Row {
        cost: u64,
        counts: runs::Counts,
    }
    let family: Vec<Row> = sql!(
        "WITH RECURSIVE family (id) AS (SELECT id FROM runs WHERE id = ? AND tenant_id = ? UNION SELECT r.id FROM runs r JOIN family f ON r.parent_run_id = f.id)
         SELECT r.cost, r.counts_json FROM runs r JOIN family f ON f.id = r.id",
        run_id, tenant_id,
    )
    .all(db)
    .await?;
    let cents =
        |of: fn(&Row) -> u64| family.iter().map(|row| of(row) as f64).sum::<f64>() / CENT as f64;
    Ok([cents(|row| row.cost), cents(|row| row.counts.overhead())])
}

fn harness(
    mut given: Harness,
    mut policy: Map<String, Value>,
    settings: &AgentSettings,
) -> Result<Harness> {
    registry::gather_lists(&mut policy);
    let list = |key: &str| policy.get(key).cloned().unwrap_or(json!([]));
    let short_hash =
        |value: Value| hash_of(&value).map(|hash| json!(format!("{:.12}", hash.to_string())));
    let has_approvals = list("approval_required") != json!([])
        || policy.contains_key("reversibility")
        || list("rules").as_array().into_iter().flatten().any(|rule| {
            rule.get("effect").is_some_and(|effect| effect != "allow" && effect != "deny")
        });
    let own = [
        ("tools_available", list("allowed_tools")),
        ("approval_required", list("approval_required")),
        ("denied_tools", list("denied_tools")),
        ("permission_tier", json!(if has_approvals { "supervised" } else { "autonomous" })),
        ("rules", short_hash(list("rules"))?),
        (
            "airlock_mode",
            policy
                .get("airlock")
                .and_then(|airlock| airlock.get("mode"))
                .cloned()
                .unwrap_or(json!("shadow")),
        ),
        ("budget", json!(policy.get("budget"))),
        ("state_recovery", json!({"checkpoints": true, "fallback_model": settings.fallback_model})),
        ("max_iterations", json!(settings.max_iterations)),
        ("model_params", json!(settings.model_params)),
        ("system_prompt", short_hash(json!(settings.system_prompt))?),
    ];
    given.extend(own.map(|(dimension, value)| (dimension.into(), value)));
    Ok(given)
}
