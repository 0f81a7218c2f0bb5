//! Results of evals, and what people decide from them.

mod promotion;
mod results;
mod suggestions;

use ferrule_api::{
    Page,
    evals::{Comparison, Eval, EvalFilter, Trial},
};
use ferrule_engine::{Digest, redact, text};
use serde::{Deserialize, Serialize};

use crate::{
    caller::{APPROVERS, OPERATORS, READERS},
    catalog,
    error::Result,
    runs,
    store::{Listing, On, Order, sql},
    web::{Ctx, Json, List, Routes, Stream},
};

const MAX_TEXT_BYTES: usize = 2000;

pub(crate) fn routes(routes: &mut Routes) {
    routes.add(
        "POST /v1/evals",
        OPERATORS,
        "Store an eval's scores; its figures are worked out from them and its runs",
        results::store,
    );
    routes.add("GET /v1/evals", READERS, "List results, without their trials", list);
    routes.add("GET /v1/evals/{eval_id}", READERS, "Get a result", get);
    routes.add(
        "GET /v1/evals/{eval_id}/compare/{other_eval_id}",
        READERS,
        "Compare a baseline with a later result",
        compare,
    );
    routes.add(
        "GET /v1/evals/{eval_id}/training-signal",
        READERS,
        "Export the steps of its runs with their trials' scores, redacted",
        training,
    );
    routes.add(
        "POST /v1/promotions/evaluate",
        OPERATORS,
        "Hold the challenger's results against the champion's gate",
        promotion::evaluate,
    );
    routes.add(
        "GET /v1/promotions/{agent_id}",
        READERS,
        "Get the champion, the challenger and the gate's latest decision",
        promotion::state,
    );
    routes.add(
        "POST /v1/promotions/{agent_id}/resolve",
        APPROVERS,
        "Let a challenger that has passed go live, or reject it",
        promotion::resolve,
    );
    routes.add(
        "POST /v1/harness-suggestions",
        OPERATORS,
        "Propose a change to a policy, and have it replayed on past calls",
        suggestions::create,
    );
    routes.add(
        "GET /v1/harness-suggestions/agent/{agent_id}",
        READERS,
        "List an agent's suggestions",
        suggestions::list,
    );
    routes.add(
        "POST /v1/harness-suggestions/{suggestion_id}/resolve",
        APPROVERS,
        "Record a verdict; nothing is applied",
        suggestions::resolve,
    );
}

async fn eval<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Eval> {
    #[derive(Deserialize)]
    struct Row {
        summary: Eval,
        trials: Vec<Trial>,
    }
    let Row { summary, trials } =
        sql!("SELECT summary_json, trials_json FROM evals WHERE id = ?", id).one(on).await?;
    Ok(Eval { trials, ..summary })
}

/// Of its JSON, with the keys in order.
fn hash_of(content: &impl Serialize) -> Result<Digest> {
    Ok(Digest::of(&[serde_json::to_value(content)?.to_string().as_bytes()]))
}

fn clean(said: &str) -> String {
    text::prefix(&redact::text(said), MAX_TEXT_BYTES).into()
}

async fn list(ctx: Ctx, List(filter, paging): List<EvalFilter>) -> Result<Json<Page<Eval>>> {
    let rows = sql!("FROM evals WHERE tenant_id = ?", ctx.tenant_id())
        .and("agent_id = ?", catalog::optional_agent_id(&ctx, filter.agent_id.as_deref()).await?)
        .and("agent_version_id = ?", filter.agent_version_id)
        .and("suite = ?", filter.suite)
        .and("model = ?", filter.model)
        .and("harness_hash = ?", filter.harness_hash);
    let listing =
        Listing { columns: sql!("summary_json AS value_json"), rows, order: Order::NewestId("id") };
    listing.page_of_values(&ctx.app.db, paging, |eval: &Eval| eval.id.clone()).await.map(Json)
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<Eval>> {
    eval(&ctx.app.db, ctx.id()).await.map(Json)
}

async fn compare(ctx: Ctx, (): ()) -> Result<Json<Comparison>> {
    Ok(Json(Comparison::of(
        &eval(&ctx.app.db, ctx.id()).await?,
        &eval(&ctx.app.db, ctx.last_id()).await?,
    )))
}

async fn training(ctx: Ctx, (): ()) -> Result<Stream<false>> {
    let trials = eval(&ctx.app.db, ctx.id()).await?.trials;
    Ok(runs::export_training(
        ctx,
        trials.into_iter().map(|trial| (trial.run_id, Some(trial.score))).collect(),
    ))
}
