//! Where each action stands, and the events that tell how it got there.

use ferrule_api::{
    actions::{Action, ActionStatus, Noted},
    approvals::{Approval, Status},
    id,
};
use ferrule_engine::OpenCall;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::{
    error::Result,
    runs::Source,
    store::{On, Stored, Word, sql},
    tx::{Actor, Event, Tx},
};

/// A permitted call and the number of its record. Its JSON is a stored format.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) call: OpenCall,
    pub(crate) seq: u64,
}

#[derive(Deserialize)]
pub(crate) struct Row {
    pub(crate) action: Action,
    pub(crate) run_id: String,
    /// Empty for one that control holds.
    pub(crate) sidecar_id: String,
    pub(crate) sealed: Option<String>,
    pub(crate) open: Option<Ticket>,
}

impl Row {
    pub(crate) async fn of<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Self> {
        sql!("SELECT * FROM actions WHERE id = ?", id).one(on).await
    }

    pub(crate) async fn insert(
        self,
        tx: &mut Tx,
        actor: Actor<'_>,
        agent_id: &str,
    ) -> Result<Action> {
        self.add(tx, agent_id).await?;
        self.save(tx, actor).await
    }

    pub(crate) async fn save(self, tx: &mut Tx, actor: Actor<'_>) -> Result<Action> {
        let record = to_raw_value(&Noted { action: &self.action })?;
        self.save_with(tx, actor, &record).await
    }

    async fn add(&self, tx: &mut Tx, agent_id: &str) -> Result<()> {
        sql!(
            "INSERT INTO actions (id, tenant_id, agent_id, run_id, sidecar_id, tool, status, action_json) VALUES (?, ?, ?, ?, ?, ?, '', 'null')",
            self.action.id, tx.tenant_id, agent_id, self.run_id, self.sidecar_id, self.action.tool,
        )
        .run(tx)
        .await
        .map(drop)
    }

    async fn save_with(self, tx: &mut Tx, actor: Actor<'_>, record: &RawValue) -> Result<Action> {
        let Self { action, run_id, sealed, open, .. } = self;
        let may_start = action.expires_at.is_some() && action.status != ActionStatus::Executing;
        sql!(
            "UPDATE actions SET status = ?, approval_id = ?, action_json = ?, sealed = ?, open_json = ?, expires_at = ?, updated_at = ? WHERE id = ?",
            Word(action.status), action.approval_token, Stored(&action), sealed.filter(|_| may_start), open.map(Stored), action.expires_at, tx.now, action.id,
        )
        .run(&mut *tx)
        .await?;
        let events: &[&str] = match action.status {
            _ if action.version == 1 => &["action.created", "action.decision_made"],
            ActionStatus::Allowed | ActionStatus::PendingApproval => &["action.decision_made"],
            ActionStatus::Approved => &["action.approved"],
            ActionStatus::Denied => &["action.denied"],
            ActionStatus::Executing => &["action.started"],
            ActionStatus::Succeeded => &["action.succeeded"],
            ActionStatus::Failed => &["action.failed"],
        };
        for (place, name) in events.iter().enumerate() {
            // A journal's record stands in the audit once.
            let again =
                (place > 0).then(|| to_raw_value(&Noted { action: &action })).transpose()?;
            let event = Event::of_record(
                actor,
                name,
                &action.id,
                again.as_deref().unwrap_or(record),
                action.updated_at,
            );
            tx.audit(&event.in_run(&action.agent_id, &run_id))?;
        }
        tx.announce(&action.id);
        Ok(action)
    }
}

/// What a proxy says of an action of its own. Returns whether that was news, and is now in the audit.
pub(crate) async fn note_shipped(
    tx: &mut Tx,
    actor: Actor<'_>,
    source: Source<'_>,
    action: Action,
    record: &RawValue,
) -> Result<bool> {
    let known =
        sql!("SELECT * FROM actions WHERE id = ?", action.id).optional::<Row>(&mut *tx).await?;
    let action = Action { run_id: Some(source.run_id.into()), ..action };
    let row = Row {
        action,
        run_id: source.run_id.into(),
        sidecar_id: source.id.into(),
        sealed: None,
        open: None,
    };
    match known {
        None if id::is_one_of("act", &row.action.id) => row.add(tx, source.agent_id).await?,
        Some(known)
            if known.sidecar_id == source.id && known.action.status != row.action.status => {}
        _ => return Ok(false),
    }
    row.save_with(tx, actor, record).await.map(|_| true)
}

pub(crate) async fn follow_verdict(
    tx: &mut Tx,
    actor: Actor<'_>,
    approval: &Approval,
) -> Result<()> {
    let waiting = sql!(
        "SELECT * FROM actions WHERE approval_id = ? AND tenant_id = ? AND status IN ('pending_approval', 'approved')",
        approval.id,
        tx.tenant_id
    );
    for mut row in waiting.all::<Row>(&mut *tx).await? {
        match (approval.status, row.action.status) {
            (Status::Approved, ActionStatus::PendingApproval) => row.action.approve(),
            (Status::Rejected, _) => row.action.reject(approval.resolution_note.as_deref()),
            (Status::Expired, _) => row.action.give_up(),
            _ => continue,
        }
        row.save(tx, actor).await?;
    }
    Ok(())
}

/// Removes the actions that ended before a time, and what is remembered for runs that did.
pub(crate) async fn forget_before(tx: &mut Tx, before: jiff::Timestamp) -> Result<()> {
    sql!(
        "DELETE FROM actions WHERE tenant_id = ? AND expires_at IS NULL AND updated_at < ?",
        tx.tenant_id,
        before
    )
    .run(&mut *tx)
    .await?;
    let of_ended_runs = "DELETE FROM gates WHERE run_id IN (SELECT id FROM runs WHERE tenant_id = ? AND completed_at < ?)
         AND NOT EXISTS (SELECT 1 FROM actions WHERE run_id = gates.run_id)";
    sql!(of_ended_runs, tx.tenant_id, before).run(tx).await.map(drop)
}
