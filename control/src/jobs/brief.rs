//! What a worker is told of a run that it holds. Nothing else opens what is sealed.

use ferrule_api::jobs::{Brief, Leased, Record, Replay};
use ferrule_engine::AgentSettings;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{
    app::App,
    catalog,
    error::{Error, Result},
    queue::{ORDER, Order, held},
    runs,
    store::{On, sql},
    web::{Body, Ctx, Json},
};

pub(super) async fn brief(ctx: Ctx, Body(asked): Body<Leased<()>>) -> Result<Json<Brief>> {
    let (app, db) = (&ctx.app, &ctx.app.db);
    let (job, run) = (held(db, ctx.id(), &asked.lease_id).await?, runs::run(db, ctx.id()).await?);
    let Order { input, config, traceparent, .. } = order(app, db, ctx.id()).await?;
    let own = catalog::settings(db, &run.agent_version_id).await?;
    let settings = AgentSettings {
        // A run that names its model is not to be quietly given another.
        fallback_model: own.fallback_model.filter(|_| config.model.is_none()),
        default_model: config.model.or(own.default_model),
        system_prompt: config.system_prompt.or(own.system_prompt),
        max_iterations: config.max_iterations.or(own.max_iterations),
        ..own
    };
    let workflow =
        sql!("SELECT spec_json AS value_json FROM versions WHERE id = ?", job.workflow_version_id)
            .value::<Map<String, Value>>(db)
            .await?;
    let lapsed = sql!(
        "SELECT w.place AS value FROM job_waits w JOIN approvals a ON a.id = w.on_id WHERE w.run_id = ? AND a.status = 'expired'",
        run.id
    );
    let recording = match (&run.replay_of, &job.replay) {
        (Some(source), Some(Replay::Fork { after })) => records(app, source, *after).await?,
        (Some(source), _) => records(app, source, u64::MAX).await?,
        (None, _) => Vec::new(),
    };
    Ok(Json(Brief {
        agent: run.agent,
        settings,
        workflow: workflow.as_ref().map(catalog::as_document).transpose()?,
        workflow_name: match &run.workflow_id {
            Some(id) => Some(catalog::entry(db, id).await?.name),
            None => None,
        },
        input: serde_json::from_str(input.get()).map_err(Error::bad_request)?,
        memory: job.memory,
        resumes: job.resumes,
        records: records(app, &run.id, job.checkpoints).await?,
        lapsed: lapsed.values(db).await?,
        replay: job.replay,
        recording,
        traceparent,
    }))
}

pub(super) async fn order<'a>(app: &App, on: impl Into<On<'a>>, run_id: &str) -> Result<Order> {
    let sealed: Option<String> =
        sql!("SELECT sealed_order AS value FROM jobs WHERE run_id = ?", run_id).value(on).await?;
    app.vault.open(
        run_id,
        ORDER,
        &sealed.ok_or_else(|| {
            Error::conflict("no worker has a record of this run: it was a proxy's, or is pruned")
        })?,
    )
}

async fn records(app: &App, run_id: &str, last: u64) -> Result<Vec<Record>> {
    #[derive(Deserialize)]
    struct Stored {
        place: String,
        step_id: String,
        sealed: String,
    }
    let stored = sql!(
        "SELECT place, step_id, sealed FROM checkpoints WHERE run_id = ? AND number <= ? ORDER BY number",
        run_id,
        last
    );
    let open = |Stored { place, step_id, sealed }| {
        Ok(Record { content: app.vault.open(run_id, &place, &sealed)?, place, step_id })
    };
    stored.all(&app.db).await?.into_iter().map(open).collect()
}
