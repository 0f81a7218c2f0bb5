//! A quick look at the chain's newest part. `ferrule audit verify` checks all of it.

use ferrule_api::audit::ChainStatus;
use ferrule_engine::chain::{Link, Record};

use crate::{
    error::Result,
    store::sql,
    web::{Ctx, Json},
};

const CHECKED: u64 = 1000;

pub(super) async fn status(ctx: Ctx, (): ()) -> Result<Json<ChainStatus>> {
    let (db, tenant_id) = (&ctx.app.db, ctx.tenant_id());
    let head: Link =
        sql!("SELECT audit_seq AS seq, audit_hash AS hash FROM tenants WHERE id = ?", tenant_id)
            .one(db)
            .await?;
    let pruned = sql!(
        "SELECT seq AS value FROM audit_boundaries WHERE tenant_id = ? ORDER BY seq DESC LIMIT 1",
        tenant_id
    )
    .value(db)
    .await?
    .unwrap_or(0);
    let after = head.seq.saturating_sub(CHECKED).max(pruned);
    let lines: Vec<String> = sql!(
        "SELECT line AS value FROM audit WHERE tenant_id = ? AND seq > ? AND seq <= ? ORDER BY seq",
        tenant_id,
        after,
        head.seq
    )
    .values(db)
    .await?;
    // The first of a later stretch has nothing before it here, and is vouched for by the second.
    let (mut last, mut lines) = ((after == 0).then(Link::default), lines.iter());
    let damaged_seq = (after + 1..=head.seq).find(|seq| {
        let record = lines.next().and_then(|line| Record::parse(line.as_bytes()));
        let record = record.filter(|record| {
            record.link.seq == *seq && last.is_none_or(|last| last.check_next(record).is_ok())
        });
        last = record.map(|record| record.link).filter(|link| link.seq < head.seq || *link == head);
        last.is_none()
    });
    Ok(Json(ChainStatus {
        records: head.seq,
        head: head.hash,
        checked: head.seq.saturating_sub(after),
        damaged_seq,
        pruned,
    }))
}
