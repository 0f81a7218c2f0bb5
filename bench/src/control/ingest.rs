//! How fast journals become audit.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ferrule_api::sidecar::Receipt;
use ferrule_api::{Client, Page, audit::AuditEntry};
use ferrule_engine::Digest;
use ferrule_engine::chain::{Envelope, Link};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::Clients;

const STREAMS: u64 = 4;
const BATCH: u64 = 1000;

/// Records a second, and the run that they belong to.
pub(super) async fn measure(clients: &Clients, records: u64) -> Result<(f64, String)> {
    let head = async || {
        let page: Page<AuditEntry> = clients.admin.get("/v1/audit?limit=1", &()).await?;
        page.items.first().map(|entry| entry.seq).context("an empty audit")
    };
    let (mut streams, mut run_id, before, started) =
        (JoinSet::new(), String::new(), head().await?, Instant::now());
    for _ in 0..STREAMS {
        let (sidecar_id, run) = clients.attach().await?;
        streams.spawn(ship(
            clients.sidecar.clone(),
            sidecar_id,
            run.clone(),
            records.div_ceil(STREAMS),
        ));
        run_id = run;
    }
    streams.join_all().await.into_iter().collect::<Result<()>>()?;
    let rate = records as f64 / started.elapsed().as_secs_f64();
    ensure!(head().await? >= before + records, "records are missing from the audit");
    Ok((rate, run_id))
}

async fn ship(client: Client, stream: String, run: String, records: u64) -> Result<()> {
    let (mut head, mut line) = (Link::default(), Vec::new());
    while head.seq < records {
        let (mut batch, end, time) =
            (Vec::new(), head.seq + BATCH, format!("{:.6}", jiff::Timestamp::now()));
        while head.seq < end {
            let (kind, body) = record(head, &run);
            head =
                head.write_next(Envelope { stream: &stream, time: &time, kind }, &body, &mut line)?;
            batch.extend(&line);
        }
        let receipt: Receipt = client
            .send_bytes(http::Method::POST, &format!("/v1/sidecars/{stream}/journal"), batch.into())
            .await?;
        ensure!(
            receipt.shipped == head.seq,
            "control took {} of {} records",
            receipt.shipped,
            head.seq
        );
    }
    Ok(())
}

/// Calls and their outcomes in turn, over 20 tools. Two records in a hundred are refusals with a finding.
fn record(Link { seq, hash }: Link, run: &str) -> (&'static str, Value) {
    let is_refused = seq % 100 >= 98;
    if seq % 2 == 1 && !is_refused {
        return (
            "outcome",
            json!({"call": seq, "outcome": "ok", "duration_us": 1200, "result_bytes": 800, "charged": {"input_tokens": 200}}),
        );
    }
    let finding = json!({"type": "rce_pattern", "risk_score": 90, "risk_level": "critical", "action": "blocked", "at": "/path", "pattern": "eval", "detail": "code that runs text"});
    let (effect, reason_code, findings) = if is_refused {
        ("deny", "airlock", vec![finding])
    } else {
        ("allow", "allowed", Vec::new())
    };
    let decision = json!({
        "effect": effect, "reason_code": reason_code, "message": "", "findings": findings,
        "matched": [{"effect": "allow", "source": "allowed_tools", "id": "tool_*"}],
        "request_hash": hash, "policy_hash": Digest::default(), "provenance_id": hash,
    });
    let call = json!({
        "run": run, "agent": "bot", "server": "files", "method": "tools/call", "tool": format!("tool_{}", seq / 2 % 20),
        "arguments": {"path": format!("/work/project/src/module_{seq}.rs"), "limit": 200},
        "decision": decision, "charged": {"tool_calls": u8::from(!is_refused), "output_tokens": 14},
    });
    ("call", call)
}
