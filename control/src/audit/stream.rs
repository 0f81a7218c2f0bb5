//! The audit as it grows, as server-sent events.

use std::{fmt::Write, time::Duration};

use ferrule_api::audit::EventFilter;
use tokio::time::Instant;

use super::{entries, head_seq};
use crate::{
    auth,
    error::{Error, Result},
    store::sql,
    web::{Ctx, Query, Stream},
};

const ENTRIES_AT_ONCE: u64 = 500;
const KEEP_ALIVE: Duration = Duration::from_secs(10);

pub(super) async fn events(ctx: Ctx, Query(filter): Query<EventFilter>) -> Result<Stream<true>> {
    let resumed = ctx
        .headers
        .get("last-event-id")
        .map(|id| id.to_str().ok().and_then(|id| id.parse::<u64>().ok()));
    let resumed = resumed
        .map(|id| {
            id.ok_or_else(|| Error::bad_request("Last-Event-ID is not an id that this stream gave"))
        })
        .transpose()?;
    let mut changes = ctx.app.bus.subscribe(ctx.tenant_id());
    let mut seen = resumed
        .or(filter.after)
        .unwrap_or(u64::MAX)
        .min(head_seq(&ctx.app.db, ctx.tenant_id()).await?);
    Ok(Stream::of(&ctx.app.clone(), |feed| async move {
        let (db, mut checked) = (&ctx.app.db, Instant::now());
        feed.send(format!("retry: 1000\nid: {seen}\n\n")).await;
        loop {
            let head = head_seq(db, ctx.tenant_id()).await?;
            let upto = head.min(seen + ENTRIES_AT_ONCE);
            if upto > seen {
                let rows = sql!(
                    "FROM audit WHERE tenant_id = ? AND seq > ? AND seq <= ?",
                    ctx.tenant_id(),
                    seen,
                    upto
                );
                let rows = rows
                    .and("action = ?", filter.action.as_ref())
                    .and("run_id = ?", filter.run_id.as_ref())
                    .then(sql!("ORDER BY seq"));
                let mut chunk = String::new();
                for entry in entries(db, rows).await? {
                    let _ = write!(
                        chunk,
                        "id: {}\nevent: {}\ndata: {}\n\n",
                        entry.seq,
                        entry.action,
                        serde_json::to_string(&entry)?
                    );
                }
                feed.send(chunk).await;
                seen = upto;
            }
            if checked.elapsed() > KEEP_ALIVE {
                // The key may have been revoked, or the token have expired.
                auth::identify_or_resume(&ctx.app, &ctx.headers).await?;
                feed.send(": keep-alive\n\n").await;
                checked = Instant::now();
            }
            if seen >= head {
                changes.next().await;
            }
        }
    }))
}
