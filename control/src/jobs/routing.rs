//! Giving a step to whichever agent suits it now, and the record of each choice.

use ferrule_api::{
    Page,
    registry::{Agents, Kind},
    runs::{Routing, RunStatus},
};
use ferrule_engine::{
    AgentSettings, Breaker,
    routing::{Barred, Contender, Wanted},
};
use serde::Deserialize;
use serde_json::Value;

use crate::{
    audit,
    error::{Error, Result},
    runs,
    store::{On, Order, sql},
    tx::{Actor, Event, Tx},
    web::{Ctx, Json, List},
};

const RECORDED: &str = "routing.decision.recorded";
const RECENT_RUNS: u32 = 20;
const MAX_CANDIDATES: usize = 64;

#[derive(Deserialize)]
struct Agent {
    id: String,
    name: String,
    spec: Value,
    paused: bool,
    breaker: Option<Breaker>,
}

#[derive(Deserialize)]
struct Recent {
    status: RunStatus,
    cost: u64,
}

pub(super) async fn list(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Routing>>> {
    let rows = sql!("FROM audit WHERE resource_id = ? AND action = ?", ctx.id(), RECORDED);
    let page = audit::page(&ctx.app.db, rows, Order::Lowest("seq"), paging, false).await?;
    page.try_map(|found| Ok(serde_json::from_str(found.entry.details.get())?)).map(Json)
}

pub(super) async fn of_run<'a>(on: impl Into<On<'a>>, run_id: &str) -> Result<Vec<Routing>> {
    #[derive(Deserialize)]
    struct Line {
        details: Routing,
    }
    let lines = sql!(
        "SELECT line AS value_json FROM audit WHERE resource_id = ? AND action = ? ORDER BY seq",
        run_id,
        RECORDED
    );
    Ok(lines.values::<Line>(on).await?.into_iter().map(|line| line.details).collect())
}

/// For a step that is about to run.
pub(super) async fn route(
    tx: &mut Tx,
    run_id: &str,
    place: &str,
    wanted: Wanted,
) -> Result<Routing> {
    let earlier = match runs::run(&mut *tx, run_id).await?.replay_of {
        Some(source) => {
            of_run(&mut *tx, &source).await?.into_iter().find(|earlier| earlier.place == place)
        }
        None => None,
    };
    let contenders = contenders(tx, &wanted).await?;
    Ok(decide(place, wanted, contenders, earlier.as_ref()))
}

/// A replay from the record runs no agent, so its choices are made here, as they would be now. The
/// load is that of their time, which was mostly the run's own.
pub(super) async fn reconsider(tx: &mut Tx, source_id: &str, replay_id: &str) -> Result<()> {
    for earlier in of_run(&mut *tx, source_id).await? {
        let mut contenders = contenders(tx, &earlier.wanted).await?;
        for contender in &mut contenders {
            let then = earlier.choice.candidates.iter().find(|then| then.agent == contender.agent);
            contender.running = then.map_or(0, |then| then.running);
        }
        record(
            tx,
            replay_id,
            &decide(&earlier.place, earlier.wanted.clone(), contenders, Some(&earlier)),
        )
        .await?;
    }
    Ok(())
}

pub(super) async fn record(tx: &mut Tx, run_id: &str, routing: &Routing) -> Result<()> {
    let agent = runs::run(&mut *tx, run_id).await?.agent;
    tx.audit(&Event::new(Actor::SYSTEM, RECORDED, run_id, routing)?.in_run(&agent, run_id))
}

fn decide(
    place: &str,
    wanted: Wanted,
    contenders: Vec<Contender>,
    earlier: Option<&Routing>,
) -> Routing {
    let choice = wanted.choose(contenders);
    let differing = earlier.filter(|earlier| earlier.choice.content_hash != choice.content_hash);
    let drifted_from = differing.map(|earlier| earlier.choice.chosen.clone().unwrap_or_default());
    Routing { place: place.into(), wanted, choice, child_run_id: None, drifted_from }
}

async fn contenders(tx: &mut Tx, wanted: &Wanted) -> Result<Vec<Contender>> {
    let agents = sql!(
        "SELECT e.id, e.name, v.spec_json, a.paused_flag, a.breaker_json FROM entries e JOIN versions v ON v.id = e.version_id JOIN agents a ON a.id = e.id
         WHERE e.tenant_id = ? AND e.kind = ? AND v.spec_json LIKE '%\"capabilities\"%'",
        tx.tenant_id, Agents::NAME,
    );
    let mut contenders = Vec::new();
    for Agent { id, name, spec, paused, breaker } in agents.all(&mut *tx).await? {
        let AgentSettings { capabilities, default_model, .. } =
            serde_json::from_value(spec).unwrap_or_default();
        if !wanted.is_met_by(&capabilities) {
            continue;
        }
        if contenders.len() == MAX_CANDIDATES {
            return Err(Error::bad_request(format!(
                "over {MAX_CANDIDATES} agents have these capabilities; ask for more of them"
            )));
        }
        let recent = "SELECT status, cost FROM runs WHERE agent_id = ? AND eval_flag = 0 AND standing_flag = 0 AND completed_at IS NOT NULL ORDER BY id DESC LIMIT ?";
        let recent: Vec<Recent> = sql!(recent, id, RECENT_RUNS).all(&mut *tx).await?;
        let ended = |status: RunStatus| recent.iter().filter(move |run| run.status == status);
        let completed = ended(RunStatus::Completed).count() as u64;
        let running = sql!(
            "SELECT COUNT(*) AS value FROM jobs WHERE tenant_id = ? AND state IN ('ready', 'held') AND agent_id = ?",
            tx.tenant_id,
            id
        );
        let is_open = breaker.is_some_and(|breaker| breaker.wait(ferrule_api::now()).is_some());
        contenders.push(Contender {
            agent: name,
            model: default_model,
            capabilities,
            completed,
            failed: ended(RunStatus::Failed).count() as u64,
            mean_cost: (completed > 0).then(|| {
                ended(RunStatus::Completed).map(|run| run.cost as f64).sum::<f64>()
                    / completed as f64
            }),
            running: running.value(&mut *tx).await?.unwrap_or(0),
            barred: paused.then_some(Barred::Paused).or(is_open.then_some(Barred::BreakerOpen)),
        });
    }
    Ok(contenders)
}
