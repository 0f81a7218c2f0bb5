//! Taking in a journal. The records and the mark of how far it has got are stored together, so a
//! batch that is sent again after a crash or a lost answer lands once.

use ferrule_api::{
    runs::RunStatus,
    sidecar::{MAX_BATCH_RECORDS, Receipt, Shipment, SidecarState},
};
use ferrule_engine::chain::{Link, Record};
use serde_json::json;

use super::{leases, row, shipped::Batch};
use crate::{
    endings,
    error::{Error, Result},
    runs::Progress,
    store::{Stored, Word, sql},
    tx::{Actor, Event, Tx},
    web::{Ctx, Json, Upload},
};

pub(super) async fn ingest(
    ctx: Ctx,
    Upload(shipment, body): Upload<Shipment>,
) -> Result<Json<Receipt>> {
    let mut tx = ctx.begin().await?;
    let receipt =
        take_in(&mut tx, Actor::of(&ctx), ctx.id(), &body, shipment.interrupted == Some(true))
            .await?;
    tx.commit().await.map(|()| Json(receipt))
}

pub(crate) async fn take_in(
    tx: &mut Tx,
    actor: Actor<'_>,
    sidecar_id: &str,
    body: &[u8],
    is_interrupted: bool,
) -> Result<Receipt> {
    let lines =
        body.split(|&b| b == b'\n').filter(|line| !line.is_empty()).take(MAX_BATCH_RECORDS + 1);
    let records: Option<Vec<Record<'_>>> = lines
        .map(|line| Record::parse(line).filter(|record| record.envelope.stream == sidecar_id))
        .collect();
    let records = records
        .ok_or_else(|| Error::bad_request("a line is not a record of this sidecar's journal"))?;
    if records.len() > MAX_BATCH_RECORDS {
        return Err(Error::too_large(format!("a batch has at most {MAX_BATCH_RECORDS} records")));
    }
    let sidecar = row(&mut *tx, sidecar_id).await?;
    let (mut head, mut state) =
        (Link { seq: sidecar.shipped, hash: sidecar.shipped_hash }, sidecar.state);
    // Records are missing here, as after a restore from a backup: the receipt says where to resume.
    if records.first().is_some_and(|first| first.link.seq > head.seq + 1) {
        return Ok(Receipt { shipped: head.seq });
    }
    let mut batch =
        Batch::new(sidecar.source(), sidecar.usage, Progress::of(&mut *tx, &sidecar.run_id).await?);
    for record in records.iter().skip_while(|record| record.link.seq <= sidecar.shipped) {
        if state != SidecarState::Live {
            return Err(Error::conflict("this journal has ended"));
        }
        head.check_next(record)
            .map_err(|fault| Error::bad_request(format!("record {} is {fault}", head.seq + 1)))?;
        batch.take(&mut *tx, record).await?;
        head = record.link;
        if record.envelope.kind == "close" {
            state = SidecarState::Closed;
        }
    }
    let (usage, agent) = batch.save(&mut *tx).await?;
    if state == SidecarState::Live && is_interrupted {
        state = SidecarState::Interrupted;
        tx.audit(
            &Event::new(actor, "sidecar.interrupted", &sidecar.id, &json!({"last_seq": head.seq}))?
                .in_run(&agent, &sidecar.run_id),
        )?;
    }
    let caught_up = if state == SidecarState::Live { head.seq - sidecar.shipped } else { u64::MAX };
    sql!(
        "UPDATE sidecars SET shipped = ?, shipped_hash = ?, usage_json = ?, state = ?, last_contact_at = ?,
                             backlog = CASE WHEN backlog > ? THEN backlog - ? ELSE 0 END
         WHERE id = ?",
        head.seq, head.hash, Stored(usage), Word(state), tx.now, caught_up, caught_up, sidecar.id,
    )
    .run(&mut *tx)
    .await?;
    if state != sidecar.state {
        leases::settle(&mut *tx, &sidecar, &usage).await?;
        let (status, reason) = match state {
            SidecarState::Closed => (RunStatus::Completed, None),
            _ => (RunStatus::Failed, Some("its proxy ended without closing its journal")),
        };
        // A proxy that was restarted on its own run takes the run over.
        let pass_on = sql!(
            "UPDATE sidecars SET owns_run_flag = 1 WHERE agent_id = ? AND state = 'live' AND run_id = ?",
            sidecar.agent_id,
            sidecar.run_id
        );
        if sidecar.owns_run && pass_on.run(&mut *tx).await? == 0 {
            endings::end(&mut *tx, actor, &sidecar.run_id, status, reason).await?;
        }
    }
    Ok(Receipt { shipped: head.seq })
}
