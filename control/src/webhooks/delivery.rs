//! Sending announcements: in order, at least once, by one replica at a time.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use ferrule_api::{audit::AuditEntry, webhooks::Format};
use ferrule_engine::text::visible;
use jiff::Timestamp;
use ring::hmac;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    app::App,
    approvals, audit,
    error::Result,
    logs,
    sidecars::{BUDGET_EXCEEDED, THREAT_DETECTED},
    store::sql,
    tx::{Actor, Tx, record},
};

const SEND_WAIT: Duration = Duration::from_secs(5);
const AT_ONCE: u32 = 10;
/// Longer than a turn can take, so that another replica steps in only if this one has died.
const TURN: Duration = Duration::from_secs(60);
/// The waits double from one second, so an entry is tried for about an hour.
const MAX_TRIES: u32 = 12;
/// More than any wait. Only a clock that has since been set back puts a delivery further ahead.
const FARTHEST_AHEAD: Duration = Duration::from_secs(1 << (MAX_TRIES - 1));

#[derive(Deserialize)]
struct Due {
    id: String,
    tenant_id: String,
    url: String,
    format: Format,
    signing_secret: String,
    delivered_seq: u64,
    failures: u32,
}

pub(crate) async fn deliver_due(app: &App) -> Result<()> {
    let now = Timestamp::now();
    let behind = sql!(
        "SELECT w.id AS value FROM webhooks w JOIN tenants t ON t.id = w.tenant_id WHERE (w.due_at <= ? OR w.due_at > ?) AND w.delivered_seq < t.audit_seq",
        now,
        now + FARTHEST_AHEAD
    );
    for id in behind.values::<String>(&app.db).await? {
        let claim = sql!(
            "UPDATE webhooks SET due_at = ? WHERE id = ? AND (due_at <= ? OR due_at > ?) RETURNING *",
            now + TURN,
            id,
            now,
            now + FARTHEST_AHEAD
        );
        if let Some(due) = claim.optional(app.db.writer()).await? {
            let app = app.clone();
            tokio::spawn(async move {
                take_turn(&app, due).await.inspect_err(|error| logs::error(&error.message))
            });
        }
    }
    Ok(())
}

async fn take_turn(app: &App, mut due: Due) -> Result<()> {
    let head = audit::head_seq(&app.db, &due.tenant_id).await?;
    let announced = sql!(
        "FROM audit WHERE tenant_id = ? AND action IN (?, ?, ?) AND seq > ? AND seq <= ? ORDER BY seq LIMIT ?",
        due.tenant_id,
        approvals::REQUESTED,
        THREAT_DETECTED,
        BUDGET_EXCEEDED,
        due.delivered_seq,
        head,
        AT_ONCE,
    );
    let entries = audit::entries(&app.db, announced).await?;
    let (mut error, mut wait) = (None, Duration::ZERO);
    for entry in &entries {
        error = send(app, &due, entry).await.err();
        if error.is_some() && due.failures + 1 < MAX_TRIES {
            wait = Duration::from_secs(1 << due.failures);
            due.failures += 1;
            break;
        }
        if let Some(why) = &error {
            let mut tx = Tx::begin(app, &due.tenant_id).await?;
            record(
                &mut tx,
                Actor::SYSTEM,
                "webhook.gave_up",
                &due.id,
                &json!({"seq": entry.seq, "error": why}),
            )?;
            tx.commit().await?;
        }
        (due.delivered_seq, due.failures) = (entry.seq, 0);
    }
    if wait.is_zero() && entries.len() < AT_ONCE as usize {
        due.delivered_seq = head;
    }
    sql!(
        "UPDATE webhooks SET delivered_seq = ?, failures = ?, last_error = COALESCE(?, last_error), due_at = ? WHERE id = ?",
        due.delivered_seq, due.failures, error, Timestamp::now() + wait, due.id,
    )
    .run(app.db.writer())
    .await
    .map(drop)
}

/// Signed as Standard Webhooks describes.
async fn send(app: &App, due: &Due, entry: &AuditEntry) -> std::result::Result<(), String> {
    let body = match due.format {
        Format::Json => serde_json::to_string(entry).map_err(|error| error.to_string())?,
        Format::Slack => {
            json!({"text": for_slack(entry), "mrkdwn": false, "unfurl_links": false}).to_string()
        }
    };
    let (id, time) = (format!("{}_{}", due.id, entry.seq), Timestamp::now().as_second());
    let key = hmac::Key::new(
        hmac::HMAC_SHA256,
        &BASE64_STANDARD.decode(&due.signing_secret).map_err(|error| error.to_string())?,
    );
    let signature =
        BASE64_STANDARD.encode(hmac::sign(&key, format!("{id}.{time}.{body}").as_bytes()));
    let request = http::Request::post(&due.url)
        .header("content-type", "application/json")
        .header("webhook-id", id)
        .header("webhook-timestamp", time)
        .header("webhook-signature", format!("v1,{signature}"));
    let status = app
        .http
        .open(request.body(body.into()).map_err(|error| error.to_string())?, SEND_WAIT)
        .await?
        .status();
    if status.is_success() { Ok(()) } else { Err(format!("HTTP {status}")) }
}

/// The agent chooses some of these words, so they must not become a mention or a link's label.
fn for_slack(entry: &AuditEntry) -> String {
    let details: Value = serde_json::from_str(entry.details.get()).unwrap_or_default();
    let detail = |at: &str| details.pointer(at).and_then(Value::as_str).unwrap_or_default();
    let (agent, tool, id) =
        (entry.agent.as_deref().unwrap_or_default(), detail("/tool"), &entry.resource_id);
    let text = match entry.action.as_str() {
        approvals::REQUESTED => format!(
            "{agent} asks to run {tool}. {} Review {id} with: ferrule approval list",
            detail("/reason")
        ),
        THREAT_DETECTED => format!(
            "A call by {agent} to {tool} was {}: the inspection found {} ({id}).",
            detail("/finding/action"),
            detail("/finding/detail")
        ),
        _ => format!("{agent} has spent a budget in run {id}. It was told: {}", detail("/message")),
    };
    visible(&text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
