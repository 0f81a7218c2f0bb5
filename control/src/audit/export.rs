//! The chain and control's word for it, for checking elsewhere.

use ferrule_api::{
    audit::{Checkpoint, ExportHeader},
    signing::Signed,
};
use serde::Deserialize;

use crate::{
    error::Result,
    signing::Keys,
    store::sql,
    web::{Ctx, Json, Stream},
};

const ROWS_AT_ONCE: u64 = 1000;

#[derive(Default, Deserialize)]
struct Boundary {
    seq: u64,
    signed: Option<Signed>,
}

/// With the numbers of the records that it covers.
async fn header(ctx: &Ctx) -> Result<(ExportHeader, u64, u64)> {
    let mut tx = ctx.begin().await?;
    let Keys { signer, successions } = Keys::of(&mut tx, ctx.tenant_id()).await?;
    let head = signer.sign(&Checkpoint {
        tenant_id: tx.tenant_id.clone(),
        link: tx.head,
        time: tx.now,
    })?;
    let boundary = sql!(
        "SELECT seq, signed_json FROM audit_boundaries WHERE tenant_id = ? ORDER BY seq DESC LIMIT 1",
        tx.tenant_id
    );
    let boundary: Boundary = boundary.optional(&mut tx).await?.unwrap_or_default();
    Ok((
        ExportHeader { ferrule_audit_export: 1, head, boundary: boundary.signed, successions },
        boundary.seq,
        tx.head.seq,
    ))
}

pub(super) async fn checkpoint(ctx: Ctx, (): ()) -> Result<Json<Signed>> {
    Ok(Json(header(&ctx).await?.0.head))
}

pub(super) async fn export(ctx: Ctx, (): ()) -> Result<Stream<false>> {
    let (header, pruned, head) = header(&ctx).await?;
    Ok(Stream::of(&ctx.app.clone(), |feed| async move {
        feed.send(serde_json::to_string(&header)? + "\n").await;
        for after in (pruned..head).step_by(ROWS_AT_ONCE as usize) {
            let rows = sql!(
                "SELECT line AS value FROM audit WHERE tenant_id = ? AND seq > ? AND seq <= ? ORDER BY seq",
                ctx.tenant_id(),
                after,
                head.min(after + ROWS_AT_ONCE)
            );
            feed.send(
                rows.values::<String>(&ctx.app.db)
                    .await?
                    .iter()
                    .flat_map(|line| [line, "\n"])
                    .collect::<String>(),
            )
            .await;
        }
        Ok(())
    }))
}
