//! How long a policy change takes to be in force across a fleet.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use ferrule_api::sidecar::{Bundle, Grants, Report, View};
use ferrule_api::{Client, Lines};
use ferrule_engine::{Policy, document::Document};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Clients, quantile};

const CHANGES: usize = 20;
const REPORT_EVERY: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(30);

/// The p99 in milliseconds, from sending a change to a sidecar having verified and compiled it.
pub(super) async fn measure(clients: &Clients, sidecars: usize) -> Result<f64> {
    let ((in_force, mut arrivals), mut fleet) = (mpsc::channel(sidecars), JoinSet::new());
    for number in 0..sidecars {
        let path = format!("/v1/sidecars/{}", clients.attach().await?.0);
        fleet.spawn(follow(
            clients.sidecar.lines(&format!("{path}/watch"), &()).await?,
            in_force.clone(),
        ));
        fleet.spawn(report(
            clients.sidecar.clone(),
            path,
            REPORT_EVERY.mul_f64(number as f64 / sidecars as f64),
        ));
        timeout(PATIENCE, arrivals.recv()).await?;
    }
    let mut times = Vec::new();
    for change in 0..CHANGES {
        sleep(Duration::from_millis(300)).await;
        let rule = json!({"id": "large", "tools": ["refund"], "when": format!("args.amount > {change}"), "effect": "deny"});
        let policy = json!({"allowed_tools": ["read_*", "list_*", "refund"], "approval_required": ["write_file"], "rules": [rule]});
        let sent = Instant::now();
        clients.admin.post::<Value>("/v1/registry/agents/bot/versions", &policy).await?;
        for _ in 0..sidecars {
            let arrived: Instant =
                timeout(PATIENCE, arrivals.recv()).await?.context("the fleet has gone")?;
            times.push(arrived.duration_since(sent).as_secs_f64() * 1e3);
        }
    }
    match fleet.try_join_next() {
        Some(ended) => Err(ended?.err().unwrap_or(anyhow!("a sidecar ended early"))),
        None => Ok(quantile(&mut times, 0.99)),
    }
}

async fn follow(mut watch: Lines, in_force: mpsc::Sender<Instant>) -> Result<()> {
    while let Some(line) = watch.next(PATIENCE).await? {
        if !line.is_empty() {
            let bundle: Bundle =
                serde_json::from_slice::<View>(&line)?.bundle.open().context("a bad signature")?;
            Policy::compile(&Document::decode(bundle.policy.as_bytes()))
                .map_err(|_| anyhow!("a bad policy"))?;
            in_force.send(Instant::now()).await?;
        }
    }
    Ok(())
}

async fn report(client: Client, path: String, first_after: Duration) -> Result<()> {
    sleep(first_after).await;
    for serial in 1.. {
        let report = Report {
            serial,
            generation: 1,
            backlog: 0,
            problem: None,
            holdings: Vec::new(),
            usage: Default::default(),
            is_blocked: false,
            is_last: false,
        };
        let grants: Grants = client.post(&format!("{path}/report"), &report).await?;
        sleep(Duration::from_millis(grants.next_report_ms)).await;
    }
    Ok(())
}
