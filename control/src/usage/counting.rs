//! Summing the audit. It follows from a mark, so it costs ingestion nothing and counts each record once.

use std::{collections::HashMap, time::Duration};

use ferrule_api::audit::AuditEntry;
use ferrule_engine::{Usage, text};
use serde::{Deserialize, de::IgnoredAny};

use super::STEPS;
use crate::{app::App, audit, error::Result, store::sql, tx::Tx};

const ROUND: Duration = Duration::from_secs(2);
const AT_ONCE: u64 = 2000;
const CLOSE: u64 = 500;
const MAX_NAME_BYTES: usize = 256;
/// Of one record, so that no sum overflows whatever a proxy says.
const LARGEST: u64 = 1 << 40;

const INSERT: &str = "INSERT INTO usage_counts (tenant_id, step_ms, start_at, agent, model_flag, name,
    allowed, refused, held, ended, failed, duration_us, threats, input_tokens, output_tokens, cost) VALUES";
const OR_ADD: &str = "ON CONFLICT (tenant_id, step_ms, start_at, agent, model_flag, name) DO UPDATE SET
    allowed = usage_counts.allowed + excluded.allowed, refused = usage_counts.refused + excluded.refused,
    held = usage_counts.held + excluded.held, ended = usage_counts.ended + excluded.ended,
    failed = usage_counts.failed + excluded.failed, duration_us = usage_counts.duration_us + excluded.duration_us,
    threats = usage_counts.threats + excluded.threats, input_tokens = usage_counts.input_tokens + excluded.input_tokens,
    output_tokens = usage_counts.output_tokens + excluded.output_tokens, cost = usage_counts.cost + excluded.cost";

#[derive(Deserialize)]
struct Behind {
    id: String,
    usage_seq: u64,
    audit_seq: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Record {
    server: String,
    tool: String,
    decision: Findings,
    findings: Vec<IgnoredAny>,
    outcome: Option<String>,
    duration_us: u64,
    charged: Usage,
    refunded: Usage,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Findings {
    findings: Vec<IgnoredAny>,
}

/// When, by which agent, whether to a model, and to what.
type Subject = (u64, String, bool, String);

pub(crate) async fn keep_counting(app: App) {
    loop {
        tokio::time::sleep(ROUND).await;
        // Housekeeping tells of a database that fails.
        while count_next(&app, None).await.unwrap_or(false) {}
    }
}

/// So that a page shows the call that has just been made.
pub(super) async fn catch_up_if_close(app: &App, tenant_id: &str) -> Result<()> {
    count_next(app, Some(tenant_id)).await.map(drop)
}

/// Returns whether much is left.
async fn count_next(app: &App, only: Option<&str>) -> Result<bool> {
    let behind = sql!("SELECT id, usage_seq, audit_seq FROM tenants WHERE usage_seq < audit_seq")
        .and("id = ?", only)
        .and("audit_seq - usage_seq <= ?", only.map(|_| CLOSE));
    let mut is_much_left = false;
    for Behind { id, usage_seq, audit_seq } in behind.all(&app.db).await? {
        let upto = audit_seq.min(usage_seq + AT_ONCE);
        let sums = sums(app, &id, usage_seq, upto).await?;
        let mut tx = Tx::begin(app, &id).await?;
        if sql!(
            "UPDATE tenants SET usage_seq = ? WHERE id = ? AND usage_seq = ?",
            upto,
            id,
            usage_seq
        )
        .run(&mut tx)
        .await?
            > 0
        {
            let row =
                |((step, (start, agent, is_model, name)), sums): ((u64, Subject), [i64; 10])| {
                    sql!("(?, ?, ?, ?, ?, ?,", id, step, start, agent, is_model, name)
                        .list(sums.map(|sum| sql!("?", sum)))
                        .then(sql!(")"))
                };
            tx.upsert_all(INSERT, sums.into_iter().map(row).collect(), OR_ADD).await?;
        }
        tx.commit().await?;
        is_much_left |= upto < audit_seq;
    }
    Ok(is_much_left)
}

async fn sums(
    app: &App,
    tenant_id: &str,
    after: u64,
    upto: u64,
) -> Result<HashMap<(u64, Subject), [i64; 10]>> {
    let entries = audit::entries(
        &app.db,
        sql!(
            "FROM audit WHERE tenant_id = ? AND seq > ? AND seq <= ? ORDER BY seq",
            tenant_id,
            after,
            upto
        ),
    )
    .await?;
    let records: Vec<(AuditEntry, Record)> = entries.into_iter().filter_map(read).collect();
    // An outcome counts where its call did, as it may give back what that set aside.
    let mut calls: HashMap<String, Subject> = records.iter().filter_map(call).collect();
    let outcomes = records.iter().filter(|(_, record)| record.outcome.is_some());
    let earlier: Vec<_> = outcomes
        .filter_map(|(entry, _)| entry.step_id.as_ref())
        .filter(|id| !calls.contains_key(*id))
        .map(|id| sql!("?", id))
        .collect();
    if !earlier.is_empty() {
        let rows = sql!("FROM audit WHERE step_number IS NOT NULL AND resource_id IN (")
            .list(earlier)
            .then(sql!(")"));
        calls.extend(
            audit::entries(&app.db, rows)
                .await?
                .into_iter()
                .filter_map(read)
                .filter_map(|found| call(&found)),
        );
    }
    let (mut sums, now) = (HashMap::<_, [i64; 10]>::new(), ferrule_api::now());
    for (entry, record) in &records {
        let subject = entry
            .step_id
            .as_ref()
            .map_or_else(|| Some(subject(entry, record)), |id| calls.get(id).cloned());
        let (Some((at, agent, is_model, name)), counts) = (subject, counts(entry, record)) else {
            continue;
        };
        for (step, _) in STEPS.into_iter().filter(|(_, kept)| at + kept > now && counts != [0; 10])
        {
            let sum = sums
                .entry((step, (at / step * step, agent.clone(), is_model, name.clone())))
                .or_default();
            sum.iter_mut().zip(counts).for_each(|(sum, more)| *sum += more);
        }
    }
    Ok(sums)
}

fn read(entry: AuditEntry) -> Option<(AuditEntry, Record)> {
    let is_journalled = entry.actor_type == "agent"
        && (entry.step_id.is_some() || entry.action.starts_with("sidecar."));
    let record = is_journalled.then(|| serde_json::from_str(entry.details.get()).ok())??;
    Some((entry, record))
}

fn call((entry, record): &(AuditEntry, Record)) -> Option<(String, Subject)> {
    Some((entry.step_id.clone().filter(|_| record.outcome.is_none())?, subject(entry, record)))
}

fn subject(entry: &AuditEntry, Record { server, tool, .. }: &Record) -> Subject {
    let is_model = entry.action.starts_with("model.");
    let name = if is_model || tool.is_empty() { tool.clone() } else { format!("{server}/{tool}") };
    let at = entry.occurred_at.as_millisecond().max(0).unsigned_abs().min(ferrule_api::now());
    (
        at,
        entry.agent.clone().unwrap_or_default(),
        is_model,
        text::prefix(&name, MAX_NAME_BYTES).replace('\0', "\u{fffd}"),
    )
}

/// In the order of the table's columns.
fn counts(entry: &AuditEntry, record: &Record) -> [i64; 10] {
    let is = |actions: &[&str]| i64::from(actions.contains(&&*entry.action));
    let bounded = |amount: u64| amount.min(LARGEST).cast_signed();
    let net = |of: fn(&Usage) -> u64| bounded(of(&record.charged)) - bounded(of(&record.refunded));
    [
        is(&[audit::TOOL_INVOKED, audit::MODEL_INVOKED]),
        is(&[audit::TOOL_DENIED, audit::MODEL_DENIED]),
        is(&[audit::TOOL_HELD]),
        record.outcome.is_some().into(),
        record
            .outcome
            .as_deref()
            .is_some_and(|outcome| !["ok", "passed", "input_required"].contains(&outcome))
            .into(),
        bounded(record.duration_us),
        bounded((record.findings.len() + record.decision.findings.len()) as u64),
        net(|usage| usage.input_tokens),
        net(|usage| usage.output_tokens),
        net(|usage| usage.cost),
    ]
}
