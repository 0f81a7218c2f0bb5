//! Pushing changes. However many proxies an agent has, a replica reads each change once.

use std::{sync::Arc, time::Duration};

use ferrule_api::{
    sidecar::{HEARTBEAT, View},
    signing::Signed,
};
use serde::Deserialize;
use tokio::{sync::watch, time::timeout};

use super::row;
use crate::{
    app::App,
    caches::{AgentView, Latest, RunView},
    error::{Error, Result},
    logs,
    store::{Sql, sql},
    tx::Tx,
    web::{Ctx, Stream},
};

/// After this a proxy has to show its key again.
const LONGEST_WATCH: Duration = Duration::from_secs(900);

impl AgentView {
    fn query(agent_id: &str) -> Sql {
        sql!(
            "SELECT a.revision, a.bundle_json, a.challenger_id, a.challenger_json, t.successions_json FROM agents a JOIN tenants t ON t.id = a.tenant_id WHERE a.id = ?",
            agent_id
        )
    }

    /// `version_id` is the one that the run began with.
    fn with(&self, run: RunView, version_id: Option<&str>) -> View {
        let of_challenger =
            self.challenger.as_ref().filter(|_| self.challenger_id.as_deref() == version_id);
        View {
            bundle: of_challenger.unwrap_or(&self.bundle).clone(),
            successions: self.successions.clone(),
            outer: run.outer,
            run_ended: run.ended,
            labels: run.labels,
        }
    }
}

impl RunView {
    fn query() -> Sql {
        sql!(
            "SELECT id, labels_json, CASE WHEN completed_at IS NULL THEN 0 ELSE 1 END AS ended_flag FROM runs"
        )
    }
}

/// The bundle of an agent that a run works for.
#[derive(Deserialize)]
struct Bound {
    run_id: String,
    bundle: Signed,
}

impl Bound {
    fn of(runs: Sql) -> Sql {
        let bounds = "SELECT b.run_id, a.bundle_json FROM run_bounds b JOIN agents a ON a.id = b.agent_id JOIN jobs j ON j.run_id = b.run_id WHERE b.run_id";
        sql!(bounds).then(runs).then(sql!("ORDER BY b.agent_id"))
    }
}

pub(crate) async fn current_view(tx: &mut Tx, agent_id: &str, run_id: &str) -> Result<View> {
    let agent: AgentView = AgentView::query(agent_id).one(&mut *tx).await?;
    let run: RunView = RunView::query().then(sql!("WHERE id = ?", run_id)).one(&mut *tx).await?;
    let version_id = version_of(run_id).value::<String>(&mut *tx).await?;
    let outer = Bound::of(sql!("= ?", run_id))
        .all(tx)
        .await?
        .into_iter()
        .map(|bound: Bound| bound.bundle)
        .collect();
    Ok(agent.with(RunView { outer, ..run }, version_id.as_deref()))
}

fn version_of(run_id: &str) -> Sql {
    sql!("SELECT agent_version_id AS value FROM runs WHERE id = ?", run_id)
}

pub(super) async fn watch(ctx: Ctx, (): ()) -> Result<Stream<false>> {
    let sidecar = row(&ctx.app.db, ctx.id()).await?;
    // What is in memory may be older than what the proxy got when it attached.
    let at_least = revision(&ctx.app, &sidecar.agent_id).await?;
    let version_id = version_of(&sidecar.run_id).value::<String>(&ctx.app.db).await?;
    let mut latest = subscribe(&ctx.app, &sidecar.agent_id);
    Ok(Stream::of(&ctx.app, |feed| async move {
        let follow = async {
            let mut sent = None;
            loop {
                let agent = latest
                    .borrow_and_update()
                    .clone()
                    .filter(|agent| Some(agent.revision) >= at_least);
                if let Some(agent) = agent {
                    let run = agent.runs.get(&sidecar.run_id).cloned().unwrap_or_default();
                    let news = Some((agent.bundle.signature.clone(), run.clone()));
                    if std::mem::replace(&mut sent, news) != sent {
                        feed.send(
                            serde_json::to_string(&agent.with(run, version_id.as_deref()))? + "\n",
                        )
                        .await;
                    }
                }
                match timeout(HEARTBEAT, latest.changed()).await {
                    Ok(changed) => changed
                        .map_err(|_| Error::conflict("the agent can no longer be followed"))?,
                    Err(_) => feed.send("\n").await,
                }
            }
        };
        timeout(LONGEST_WATCH, follow).await.unwrap_or(Ok(()))
    }))
}

fn subscribe(app: &App, agent_id: &str) -> watch::Receiver<Latest> {
    let mut views = app.views.0.lock();
    let follow = || {
        let sender = watch::Sender::default();
        tokio::spawn(follow_agent(app.clone(), agent_id.into(), sender.clone()));
        sender
    };
    views.entry(agent_id.into()).or_insert_with(follow).subscribe()
}

/// If the database fails, the watches end: a proxy must not take silence for news of no change.
async fn follow_agent(app: App, agent_id: String, latest: watch::Sender<Latest>) {
    let mut changes = app.bus.subscribe(&agent_id);
    loop {
        let refreshed = refresh(&app, &agent_id, &latest)
            .await
            .inspect_err(|error| logs::error(&error.message));
        {
            let mut views = app.views.0.lock();
            if refreshed.is_err() || latest.receiver_count() == 0 {
                views.remove(&agent_id);
                return;
            }
        }
        changes.next().await;
    }
}

async fn revision(app: &App, agent_id: &str) -> Result<Option<u64>> {
    sql!("SELECT revision AS value FROM agents WHERE id = ?", agent_id).value(&app.db).await
}

async fn refresh(app: &App, agent_id: &str, latest: &watch::Sender<Latest>) -> Result<()> {
    let known = latest.borrow().as_ref().map(|agent| agent.revision);
    if revision(app, agent_id).await? != known {
        let mut agent: AgentView = AgentView::query(agent_id).one(&app.db).await?;
        let with_news = sql!(
            "WHERE (completed_at IS NOT NULL OR labels_json <> '[]') AND id IN (SELECT run_id FROM sidecars WHERE agent_id = ? AND state = 'live')",
            agent_id,
        );
        agent.runs = RunView::query()
            .then(with_news)
            .all(&app.db)
            .await?
            .into_iter()
            .map(|run: RunView| (run.id.clone(), run))
            .collect();
        let attached = sql!(
            "IN (SELECT run_id FROM sidecars WHERE agent_id = ? AND state = 'live' AND driven_flag = 1)",
            agent_id
        );
        for Bound { run_id, bundle } in Bound::of(attached).all(&app.db).await? {
            agent.runs.entry(run_id).or_default().outer.push(bundle);
        }
        latest.send_replace(Some(Arc::new(agent)));
    }
    Ok(())
}
