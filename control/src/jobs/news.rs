//! One run as it happens, with its descendants: their part of the audit, and between its entries
//! what their models say and their steps give.

use std::{fmt::Write, time::Duration};

use ferrule_api::{
    Raw,
    audit::AuditEntry,
    jobs::{Delta, Leased, MAX_DELTA_BYTES},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::{
    audit, auth,
    error::{Error, Result},
    queue::held,
    runs,
    store::{Sql, Stored, sql},
    tx::Tx,
    web::{Body, Ctx, Json, Stream},
};

const AT_ONCE: usize = 200;
const KEEP_ALIVE: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
struct News {
    number: u64,
    run_id: String,
    after_seq: u64,
    delta: Option<Delta>,
    place: Option<String>,
    step_type: Option<String>,
    step_id: Option<String>,
    step_number: Option<u64>,
    name: Option<String>,
    outcome: Option<Raw>,
}

/// The last entry of the audit, the last piece of news, and how many of its events were sent.
#[derive(Clone, Copy, Default)]
struct Cursor {
    seq: u64,
    number: u64,
    part: usize,
}

/// `step` is the place and the type of one that has been checkpointed.
pub(super) async fn add(
    tx: &mut Tx,
    run_id: &str,
    delta: Option<&Delta>,
    step: Option<(&str, &str)>,
) -> Result<()> {
    if delta.is_some_and(|delta| delta.text.len() + delta.place.len() > 2 * MAX_DELTA_BYTES) {
        return Err(Error::too_large("a delta is too large"));
    }
    let (place, step_type) = step.unzip();
    tx.announce(&topic(&tx.tenant_id));
    sql!(
        "INSERT INTO run_news (tenant_id, number, run_id, after_seq, delta_json, place, step_type)
         VALUES (?, COALESCE((SELECT MAX(number) FROM run_news WHERE tenant_id = ?), 0) + 1, ?, ?, ?, ?, ?)",
        tx.tenant_id, tx.tenant_id, run_id, tx.head.seq, delta.map(Stored), place, step_type,
    )
    .run(tx)
    .await
    .map(drop)
}

pub(super) async fn post_delta(ctx: Ctx, Body(leased): Body<Leased<Delta>, 4>) -> Result<Json<()>> {
    let mut tx = ctx.begin().await?;
    held(&mut tx, ctx.id(), &leased.lease_id).await?;
    add(&mut tx, ctx.id(), Some(&leased.body), None).await?;
    tx.commit().await.map(Json)
}

pub(super) async fn follow(ctx: Ctx, (): ()) -> Result<Stream<true>> {
    let resumed =
        ctx.headers.get("last-event-id").map(|id| Cursor::read(id.to_str().unwrap_or_default()));
    let mut cursor = resumed
        .map(|read| {
            read.ok_or_else(|| {
                Error::bad_request("Last-Event-ID is not an id that this stream gave")
            })
        })
        .transpose()?
        .unwrap_or_default();
    let mut changes = ctx.app.bus.subscribe(&topic(ctx.tenant_id()));
    Ok(Stream::of(&ctx.app.clone(), |feed| async move {
        let mut checked = Instant::now();
        feed.send("retry: 1000\n\n").await;
        loop {
            let has_ended = runs::run(&ctx.app.db, ctx.id()).await?.completed_at.is_some();
            let (chunk, is_all) = next_events(&ctx, &mut cursor).await?;
            if !chunk.is_empty() {
                feed.send(chunk).await;
            }
            if checked.elapsed() > KEEP_ALIVE {
                // The key may have been revoked, or the token have expired.
                auth::identify_or_resume(&ctx.app, &ctx.headers).await?;
                feed.send(": keep-alive\n\n").await;
                checked = Instant::now();
            }
            match (is_all, has_ended) {
                (true, true) => return Ok(()),
                (true, false) => changes.next().await,
                (false, _) => {}
            }
        }
    }))
}

/// With whether that is all there is for now.
async fn next_events(ctx: &Ctx, cursor: &mut Cursor) -> Result<(String, bool)> {
    let (db, mut chunk) = (&ctx.app.db, String::new());
    let head = audit::head_seq(db, ctx.tenant_id()).await?;
    let news = sql!(
        "SELECT n.*, c.step_id, c.step_number, c.name, c.outcome_json FROM run_news n LEFT JOIN checkpoints c ON c.run_id = n.run_id AND c.place = n.place
         WHERE n.number >= ? AND n.after_seq <= ? AND n.run_id IN",
        cursor.number, head,
    );
    let news: Vec<News> = news
        .then(family(ctx.id()))
        .then(sql!("ORDER BY n.number LIMIT ?", AT_ONCE as u64))
        .all(db)
        .await?;
    let until = news.last().filter(|_| news.len() == AT_ONCE).map_or(head, |last| last.after_seq);
    let entries = sql!(
        "FROM audit WHERE seq > ? AND seq <= ? AND action NOT LIKE 'sidecar.%' AND run_id IN",
        cursor.seq,
        until
    )
    .then(family(ctx.id()));
    let entries =
        audit::entries(db, entries.then(sql!("ORDER BY seq LIMIT ?", AT_ONCE as u64))).await?;
    let is_all = news.len() < AT_ONCE && entries.len() < AT_ONCE;
    let until = entries.last().filter(|_| entries.len() == AT_ONCE).map_or(until, |last| last.seq);

    let mut entries = entries.iter().peekable();
    for piece in news.iter().filter(|piece| piece.after_seq <= until) {
        while let Some(entry) = entries.next_if(|entry| entry.seq <= piece.after_seq) {
            cursor.write_entry(&mut chunk, entry)?;
        }
        let sent = if piece.number == cursor.number { cursor.part } else { 0 };
        for (part, (name, data)) in piece.events().enumerate().skip(sent) {
            (cursor.number, cursor.part) = (piece.number, part + 1);
            cursor.write(&mut chunk, name, &data.to_string());
        }
    }
    entries.try_for_each(|entry| cursor.write_entry(&mut chunk, entry)).map(|()| (chunk, is_all))
}

impl News {
    fn events(&self) -> impl Iterator<Item = (&'static str, Value)> {
        let Self { run_id, place, step_id, step_number, .. } = self;
        let delta = self.delta.as_ref().map(|it| {
            (
                "content.delta",
                json!({"run_id": run_id, "place": it.place, "offset": it.offset, "text": it.text}),
            )
        });
        let is_result =
            self.step_type.as_deref().is_some_and(|kind| kind != "llm" && kind != "human");
        let result = is_result.then(|| ("tool.result", json!({"run_id": run_id, "step_id": step_id, "step_type": self.step_type, "name": self.name, "result": self.outcome})));
        let checkpoint = place.as_ref().map(|_| ("checkpoint", json!({"run_id": run_id, "place": place, "step_id": step_id, "step_number": step_number})));
        [delta, result, checkpoint].into_iter().flatten()
    }
}

impl Cursor {
    fn read(id: &str) -> Option<Self> {
        let (seq, rest) = id.split_once('-')?;
        let (number, part) = rest.split_once('-')?;
        Some(Self {
            seq: seq.parse().ok()?,
            number: number.parse().ok()?,
            part: part.parse().ok()?,
        })
    }

    fn write_entry(&mut self, chunk: &mut String, entry: &AuditEntry) -> Result<()> {
        self.seq = entry.seq;
        self.write(
            chunk,
            if entry.action == audit::TOOL_INVOKED { "tool.use" } else { &entry.action },
            &serde_json::to_string(entry)?,
        );
        Ok(())
    }

    fn write(&self, chunk: &mut String, name: &str, data: &str) {
        let _ = write!(
            chunk,
            "id: {}-{}-{}\nevent: {name}\ndata: {data}\n\n",
            self.seq, self.number, self.part
        );
    }
}

fn family(run_id: &str) -> Sql {
    sql!(
        "(WITH RECURSIVE family (id) AS (SELECT id FROM runs WHERE id = ? UNION SELECT r.id FROM runs r JOIN family f ON r.parent_run_id = f.id) SELECT id FROM family)",
        run_id
    )
}

fn topic(tenant_id: &str) -> String {
    format!("news:{tenant_id}")
}
