//! The gate between a challenger and live runs: stored results first, and then a person.

use ferrule_api::{
    evals::{
        Check, Comparison, Eval, NewPromotion, Promotion, PromotionState, PromotionStatus,
        Resolution,
    },
    registry::Entry,
};
use ferrule_engine::{PromotionGate, text::several};
use serde_json::Map;

use super::{clean, hash_of};
use crate::{
    catalog,
    error::{Error, Result},
    registry,
    store::{On, Stored, sql},
    tx::{Actor, Tx, record},
    web::{Body, Ctx, Json},
};

pub(super) async fn state(ctx: Ctx, (): ()) -> Result<Json<PromotionState>> {
    let db = &ctx.app.db;
    let agent = catalog::entry(db, ctx.id()).await?;
    let challenger =
        sql!("SELECT version AS value FROM versions WHERE id = ?", agent.challenger_id);
    Ok(Json(PromotionState {
        champion_version: agent.version,
        challenger_version: challenger.value(db).await?,
        gate: catalog::settings(db, &agent.version_id).await?.promotion,
        latest: latest(db, ctx.id()).await?,
    }))
}

pub(super) async fn evaluate(ctx: Ctx, Body(new): Body<NewPromotion>) -> Result<Json<Promotion>> {
    let agent_id = catalog::agent_id(&ctx, &new.agent_id).await?;
    let mut tx = ctx.begin().await?;
    let promotion = examine(&mut tx, &agent_id).await?;
    if new.challenger_version_id.is_some_and(|named| named != promotion.challenger_version_id) {
        return Err(Error::conflict(format!(
            "the challenger is version {} now",
            promotion.challenger_version
        )));
    }
    // A person's no stands until there is other evidence.
    let earlier = latest(&mut tx, &agent_id)
        .await?
        .filter(|earlier| earlier.content_hash == promotion.content_hash);
    match earlier {
        Some(same) => Ok(Json(same)),
        None => conclude(tx, &ctx, &agent_id, promotion).await,
    }
}

pub(super) async fn resolve(ctx: Ctx, Body(verdict): Body<Resolution>) -> Result<Json<Promotion>> {
    let mut tx = ctx.begin().await?;
    let asked = latest(&mut tx, ctx.id())
        .await?
        .filter(|asked| asked.status == PromotionStatus::PendingApproval);
    let asked = asked.ok_or_else(|| Error::conflict("no challenger waits for approval; it must pass its evals and `ferrule agent promote` first"))?;
    let is_as_read = verdict.content_hash.is_none_or(|read| read == asked.content_hash);
    if !is_as_read
        || (verdict.approved
            && examine(&mut tx, ctx.id()).await?.content_hash != asked.content_hash)
    {
        return Err(Error::conflict(
            "the evidence has changed since; have it evaluated again, and read that",
        ));
    }
    if verdict.approved {
        registry::make_current(&mut tx, ctx.id(), &asked.challenger_version_id).await?;
    }
    let status =
        if verdict.approved { PromotionStatus::Promoted } else { PromotionStatus::Rejected };
    let decided = Promotion {
        status,
        resolved_by: Some(ctx.caller.id.clone()),
        note: verdict.note.as_deref().map(clean),
        ..asked
    };
    conclude(tx, &ctx, ctx.id(), decided).await
}

async fn latest<'a>(on: impl Into<On<'a>>, agent_id: &str) -> Result<Option<Promotion>> {
    Ok(sql!("SELECT promotion_json AS value_json FROM agents WHERE id = ?", agent_id)
        .value(on)
        .await?
        .flatten())
}

async fn conclude(
    mut tx: Tx,
    ctx: &Ctx,
    agent_id: &str,
    promotion: Promotion,
) -> Result<Json<Promotion>> {
    let action = match promotion.status {
        PromotionStatus::Refused => "promotion.refused",
        PromotionStatus::PendingApproval => "promotion.requested",
        PromotionStatus::Promoted => "promotion.approved",
        PromotionStatus::Rejected => "promotion.rejected",
    };
    sql!("UPDATE agents SET promotion_json = ? WHERE id = ?", Stored(&promotion), agent_id)
        .run(&mut tx)
        .await?;
    record(&mut tx, Actor::of(ctx), action, agent_id, &promotion)?;
    tx.commit().await.map(|()| Json(promotion))
}

async fn examine(tx: &mut Tx, agent_id: &str) -> Result<Promotion> {
    let agent = catalog::entry(&mut *tx, agent_id).await?;
    let gate = catalog::settings(&mut *tx, &agent.version_id).await?.promotion;
    let (Some(gate), Some(challenger_id)) = (gate, agent.challenger_id.clone()) else {
        return Err(Error::conflict(
            "the agent has no challenger; a new version becomes one while the live version has `promotion`",
        ));
    };
    let mut checks = Vec::new();
    for suite in &gate.suites {
        checks.extend(check(tx, &agent, &challenger_id, &gate, suite).await?);
    }
    let content_hash = hash_of(&(&agent.version_id, &challenger_id, &checks))?;
    Ok(Promotion {
        agent: agent.name,
        champion_version: agent.version,
        challenger_version: registry::version(&mut *tx, &challenger_id).await?.version,
        challenger_version_id: challenger_id,
        status: if checks.iter().all(|check| check.passed) {
            PromotionStatus::PendingApproval
        } else {
            PromotionStatus::Refused
        },
        checks,
        content_hash,
        created_at: tx.now,
        resolved_by: None,
        note: None,
    })
}

/// The latest, and not the best, so that repeating an eval until it passes leaves a trail.
async fn result_of(
    tx: &mut Tx,
    version_id: &str,
    suite: &str,
    mock: [bool; 2],
) -> Result<Option<Eval>> {
    let model = catalog::settings(&mut *tx, version_id).await?.default_model;
    let latest = sql!(
        "SELECT id AS value FROM evals WHERE agent_version_id = ? AND suite = ? AND model = ? AND partial_flag = 0 AND mock_flag IN (?, ?) ORDER BY id DESC LIMIT 1",
        version_id,
        suite,
        model,
        mock[0],
        mock[1],
    );
    match latest.value::<String>(&mut *tx).await? {
        Some(id) => super::eval(tx, &id).await.map(Some),
        None => Ok(None),
    }
}

async fn check(
    tx: &mut Tx,
    agent: &Entry,
    challenger_id: &str,
    gate: &PromotionGate,
    suite: &str,
) -> Result<Vec<Check>> {
    let (policy, _) = registry::policy_of(tx, challenger_id, Map::new()).await?;
    let Some(eval) = result_of(tx, challenger_id, suite, [false, gate.allow_mock])
        .await?
        .filter(|eval| eval.policy_hash == policy.hash())
    else {
        let live = if gate.allow_mock { "" } else { ", without --mock" };
        let message = format!(
            "There is no whole result for this version as it stands; run the suite with the version's own model{live}."
        );
        return Ok(vec![Check {
            suite: suite.into(),
            eval_id: None,
            eval_hash: None,
            passed: false,
            message,
        }]);
    };
    let baseline = result_of(tx, &agent.version_id, suite, [eval.setting.mock; 2]).await?;
    let (floor, rate, score, cost) =
        (gate.min_pass_rate.0, eval.pass_rate, eval.avg_score, eval.cost_per_task);
    let findings = [
        Some((
            rate >= floor,
            format!(
                "The pass rate is {rate:.0}% of {}, and must be {floor}% or more.",
                several(eval.total_trials, "trial")
            ),
        )),
        gate.min_avg_score.map(|least| {
            (
                score >= least.0,
                format!("The mean score is {score:.2}, and must be {} or more.", least.0),
            )
        }),
        gate.max_cents_per_task.map(|most| {
            (cost <= most.0, format!("A task costs {cost:.2} cents, and may cost {}.", most.0))
        }),
        (eval.errors > 0).then(|| {
            (false, format!("A scorer could not run in {}.", several(eval.errors, "trial")))
        }),
        Some(against(baseline.as_ref(), &eval)),
    ];
    let eval_hash = Some(hash_of(&eval)?);
    let check = |(passed, message)| Check {
        suite: suite.into(),
        eval_id: Some(eval.id.clone()),
        eval_hash,
        passed,
        message,
    };
    Ok(findings.into_iter().flatten().map(check).collect())
}

/// On other tasks or scorers a worse version could look no worse.
fn against(champions: Option<&Eval>, challengers: &Eval) -> (bool, String) {
    match champions {
        None => (true, "The champion has no result of this kind, so nothing was compared.".into()),
        Some(it) if it.setting.suite_hash != challengers.setting.suite_hash => (
            false,
            format!(
                "The suite has changed since the champion's {}; run it with --champion too.",
                it.id
            ),
        ),
        Some(it) => {
            let comparison = Comparison::of(it, challengers);
            (
                !comparison.regression,
                format!("Against the champion's {}: {}", it.id, comparison.summary()),
            )
        }
    }
}
