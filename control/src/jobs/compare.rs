//! Two runs side by side. The hashes are of what was not redacted, so a changed secret shows too.

use std::collections::HashMap;

use ferrule_api::runs::{ComparedStep, Comparison, StepOutcome, StepSummary};
use serde::Deserialize;

use super::routing;
use crate::{
    error::{Error, Result},
    runs,
    store::{Db, sql},
    web::{Ctx, Json},
};

#[derive(Deserialize)]
struct Side {
    place: String,
    step_number: u64,
    name: String,
    outcome: StepOutcome,
    request_hash: String,
    result_hash: String,
}

pub(super) async fn compare(ctx: Ctx, (): ()) -> Result<Json<Comparison>> {
    let db = &ctx.app.db;
    let (firsts, seconds) = (steps(db, ctx.id()).await?, steps(db, ctx.last_id()).await?);
    let order: Vec<String> = seconds.iter().map(|step| step.place.clone()).collect();
    let mut seconds: HashMap<String, Side> = order.iter().cloned().zip(seconds).collect();
    let mut steps: Vec<ComparedStep> = firsts
        .into_iter()
        .map(|first| pair(first.place.clone(), seconds.remove(&first.place), Some(first)))
        .collect();
    steps.extend(
        order.into_iter().filter_map(|place| {
            seconds.remove(&place).map(|second| pair(place, Some(second), None))
        }),
    );
    let runs = [runs::run(db, ctx.id()).await?, runs::run(db, ctx.last_id()).await?];
    if steps.is_empty() && ctx.id() != ctx.last_id() {
        return Err(Error::conflict(
            "neither run has a checkpoint; only runs that a worker drove can be compared",
        ));
    }
    let [first_end, second_end] =
        runs.each_ref().map(|run| (run.status, run.output.as_ref().map(|output| output.get())));
    let same = first_end == second_end && steps.iter().all(|step| step.difference == "same");
    let (before, after) =
        (routing::of_run(db, ctx.id()).await?, routing::of_run(db, ctx.last_id()).await?);
    let drifted = after.into_iter().filter(|now| {
        before.iter().any(|then| {
            then.place == now.place && then.choice.content_hash != now.choice.content_hash
        })
    });
    Ok(Json(Comparison {
        same,
        runs,
        steps,
        routing_drift: drifted.map(|now| now.place).collect(),
    }))
}

async fn steps(db: &Db, run_id: &str) -> Result<Vec<Side>> {
    sql!("SELECT place, step_number, name, outcome_json, request_hash, result_hash FROM checkpoints WHERE run_id = ? AND step_number IS NOT NULL ORDER BY step_number", run_id).all(db).await
}

fn pair(place: String, second: Option<Side>, first: Option<Side>) -> ComparedStep {
    let difference = match (&first, &second) {
        (Some(first), Some(second)) if first.request_hash != second.request_hash => "request",
        (Some(first), Some(second)) if first.result_hash != second.result_hash => "result",
        (Some(_), Some(_)) => "same",
        (Some(_), None) => "only_first",
        (None, _) => "only_second",
    };
    let summary =
        |Side { step_number, name, outcome, .. }| StepSummary { step_number, name, outcome };
    ComparedStep {
        place,
        difference: difference.into(),
        first: first.map(summary),
        second: second.map(summary),
    }
}
