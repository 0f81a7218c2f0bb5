//! What a batch of journal records does to its run.

use ferrule_api::runs::RunStatus;
use ferrule_engine::{Label, Limit, Usage};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;

use super::{
    forecast::{forecast, recent_cost},
    lifecycle::family,
};
use crate::{
    catalog,
    error::Result,
    store::{Stored, Word, sql},
    tx::{Actor, Event, Tx},
};

#[derive(Deserialize)]
pub(crate) struct Progress {
    id: String,
    pub(crate) agent: String,
    status: RunStatus,
    status_reason: Option<String>,
    limits: Vec<Limit>,
    policy_limits: Vec<Limit>,
    labels: Vec<Label>,
    step_count: u64,
    #[serde(flatten)]
    used: Usage,
    recent_cost: u64,
    pub(crate) threat_count: u64,
    pub(crate) counts: super::Counts,
    budget_breach_projected: bool,
    started_at: Option<Timestamp>,
    completed_at: Option<Timestamp>,
    #[serde(skip)]
    new_labels: Vec<Label>,
    #[serde(skip)]
    last_step_at: Option<Timestamp>,
}

impl Progress {
    pub(crate) async fn of(tx: &mut Tx, run_id: &str) -> Result<Self> {
        sql!("SELECT r.*,")
            .then(sql!(catalog::POLICY_LIMITS))
            .then(sql!("FROM runs r JOIN agents a ON a.id = r.agent_id WHERE r.id = ?", run_id))
            .one(tx)
            .await
    }

    /// Returns the step's number.
    pub(crate) fn step(&mut self, at: Timestamp) -> u64 {
        self.started_at.get_or_insert(at);
        self.last_step_at = Some(at);
        self.step_count += 1;
        self.step_count
    }

    pub(crate) fn count(&mut self, charged: &Usage, refunded: &Usage, labels: &[Label]) {
        if charged.tool_calls > 0 {
            self.recent_cost = recent_cost(self.recent_cost, self.used.tool_calls, charged.cost);
        }
        self.used.combine(charged, u64::saturating_add);
        self.used.combine(refunded, u64::saturating_sub);
        for label in labels {
            if !self.labels.contains(label) && !self.new_labels.contains(label) {
                self.new_labels.push(*label);
            }
        }
    }

    /// Follows a decision, and returns whether it is the one that stopped the run for its budget.
    pub(crate) fn decided(&mut self, reason_code: &str, message: &str) -> bool {
        let (status, reason) = match (reason_code, self.status) {
            _ if self.completed_at.is_some() => return false,
            ("budget_exceeded", _) => (RunStatus::BudgetKilled, Some(message)),
            ("run_ended", _) => (RunStatus::PolicyBlocked, Some(message)),
            ("allowed" | "approved", RunStatus::BudgetKilled | RunStatus::PolicyBlocked)
            | (_, RunStatus::Queued) => (RunStatus::Running, None),
            _ => return false,
        };
        self.status_reason = reason.map(String::from);
        std::mem::replace(&mut self.status, status) != status && status == RunStatus::BudgetKilled
    }

    pub(crate) async fn save(mut self, tx: &mut Tx) -> Result<()> {
        self.limits.append(&mut self.policy_limits);
        let elapsed = self.started_at.map_or(0, |start| {
            self.last_step_at.unwrap_or(tx.now).duration_since(start).as_millis()
        });
        let (forecast, breach) =
            forecast(&self.used, self.recent_cost, elapsed.try_into().unwrap_or(0), &self.limits)
                .unzip();
        let (breach, used) = (breach.unwrap_or(false), self.used);
        sql!(
            "UPDATE runs SET status = ?, status_reason = ?, step_count = ?, tool_calls = ?, input_tokens = ?, output_tokens = ?, cost = ?,
                             recent_cost = ?, threat_count = ?, counts_json = ?, forecast_json = ?, budget_breach_projected_flag = ?, started_at = ?
             WHERE id = ?",
            Word(self.status), self.status_reason, self.step_count, used.tool_calls, used.input_tokens, used.output_tokens, used.cost,
            self.recent_cost, self.threat_count, Stored(&self.counts), forecast.as_ref().map(Stored), breach, self.started_at, self.id,
        )
        .run(&mut *tx)
        .await?;
        if breach != self.budget_breach_projected {
            let details = json!({"budget_breach_projected": breach, "forecast": forecast});
            tx.audit(
                &Event::new(Actor::SYSTEM, "run.forecast.updated", &self.id, &details)?
                    .in_run(&self.agent, &self.id),
            )?;
        }
        if !self.new_labels.is_empty() {
            spread_labels(tx, &self.id, &self.new_labels).await?;
        }
        Ok(())
    }
}

/// To the run's other proxies, and to its descendants.
pub(crate) async fn spread_labels(tx: &mut Tx, run_id: &str, labels: &[Label]) -> Result<()> {
    for mut run in family(tx, run_id).await? {
        run.labels.retain(|label| !labels.contains(label));
        run.labels.extend(labels);
        sql!("UPDATE runs SET labels_json = ? WHERE id = ?", Stored(&run.labels), run.id)
            .run(&mut *tx)
            .await?;
        catalog::wake_proxies(tx, &run.agent_id).await?;
    }
    Ok(())
}
