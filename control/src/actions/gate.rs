//! Control as a run's gate, for the length of one change. It gives the engine what a proxy would:
//! the bundle, the labels and the budget. Its records go the way of a proxy's.

use std::sync::Arc;

use ferrule_api::{
    approvals::{self, Approval, Claim, Status},
    id,
    records::CallRecord,
    sidecar::Bundle,
    signing::Signed,
};
use ferrule_engine::{
    AgentState, Call, Completion, Decision, Digest, Effect, Ending, Permit, Policy, Reason,
    Release, Run, Situation, Usage,
    chain::{Envelope, Link, Record},
    detect::own_files::Guard,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    action_rows::Ticket,
    caches::{Compiled, InForce},
    endings,
    error::{Error, Result},
    replay,
    runs::{Progress, Source},
    sidecars::{self, Batch},
    store::{Stored, sql},
    tx::{Actor, Tx},
};

const MAX_COMPILED: usize = 256;

pub(super) struct Gate {
    in_force: Arc<InForce>,
    agent_id: String,
    pub(super) run_id: String,
    is_driven: bool,
    has_run_ended: bool,
    state: State,
    agent_state: AgentState,
    lines: Vec<Vec<u8>>,
}

/// Its JSON is a stored format.
#[derive(Default, Serialize, Deserialize)]
struct State {
    stream: String,
    head: Link,
    run: Run,
}

pub(super) struct Ruled {
    pub(super) decision: Decision,
    pub(super) step_id: String,
    pub(super) ticket: Option<Ticket>,
    /// If it is pending, or approved and not used.
    pub(super) approval: Option<Approval>,
}

impl Compiled {
    fn of(&self, own: &Signed, outer: &[Signed]) -> Result<Arc<InForce>> {
        let key: Vec<String> =
            [own].into_iter().chain(outer).map(|signed| signed.signature.clone()).collect();
        if let Some(known) = self.0.lock().get(&key) {
            return Ok(known.clone());
        }
        let open = |signed: &Signed| {
            signed.open::<Bundle>().ok_or_else(|| Error::internal("a stored bundle is damaged"))
        };
        let (own, outer) = (open(own)?, outer.iter().map(open).collect::<Result<Vec<_>>>()?);
        let narrower =
            outer.iter().map(|bundle| replay::compile(&bundle.policy)).collect::<Result<_>>()?;
        let in_force = Arc::new(InForce {
            policy: replay::compile(&own.policy)?.bound_by(narrower),
            is_paused: own.paused || outer.iter().any(|bundle| bundle.paused),
            agent: own.agent,
            own_files: Guard::new(&[], None, None),
        });
        let mut all = self.0.lock();
        if all.len() >= MAX_COMPILED {
            all.clear();
        }
        all.insert(key, in_force.clone());
        Ok(in_force)
    }
}

impl Gate {
    pub(super) async fn open(tx: &mut Tx, run_id: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Row {
            agent_id: String,
            state: Option<State>,
            gate: Option<AgentState>,
            job: Option<String>,
        }
        let row: Row = sql!(
            "SELECT r.agent_id, g.state_json, a.gate_json, j.run_id AS job FROM runs r JOIN agents a ON a.id = r.agent_id
             LEFT JOIN gates g ON g.run_id = r.id LEFT JOIN jobs j ON j.run_id = r.id WHERE r.id = ?",
            run_id
        )
        .one(&mut *tx)
        .await?;
        let view = sidecars::current_view(tx, &row.agent_id, run_id).await?;
        let stream = format!("{:.32}", Digest::of(&[run_id.as_bytes()]).to_string());
        let mut state = row.state.unwrap_or_else(|| State { stream, ..State::default() });
        view.labels.iter().for_each(|label| state.run.take_label(*label));
        state.run.leases = Some(sidecars::what_is_left(tx, run_id).await?);
        Ok(Self {
            in_force: tx.app().policies.of(&view.bundle, &view.outer)?,
            agent_id: row.agent_id,
            run_id: run_id.into(),
            is_driven: row.job.is_some(),
            has_run_ended: view.run_ended,
            state,
            agent_state: row.gate.unwrap_or_default(),
            lines: Vec::new(),
        })
    }

    pub(super) fn agent(&self) -> &str {
        &self.in_force.agent
    }

    pub(super) fn source(&self) -> Source<'_> {
        Source {
            id: &self.state.stream,
            agent_id: &self.agent_id,
            run_id: &self.run_id,
            driven: self.is_driven,
        }
    }

    pub(super) fn still_enforces(&self, policy: Digest) -> bool {
        self.halt().is_none()
            && !self.state.run.is_ended_by_rule()
            && self.in_force.policy.hash() == policy
    }

    pub(super) fn try_out(&mut self, call: &Call<'_>, is_counted: bool) -> Decision {
        let asked = self.ask(call, false, |policy, at| Ok(policy.try_out(call, at, is_counted)));
        asked.unwrap_or_else(|halted| *halted)
    }

    /// Decides a call and records the decision. An approval is used only by a call that `runs_now`.
    pub(super) async fn rule_on(
        &mut self,
        tx: &mut Tx,
        actor: Actor<'_>,
        call: &Call<'_>,
        runs_now: bool,
    ) -> Result<Ruled> {
        let mut asking = match self.decide(call, false) {
            Err(asking) if asking.effect == Effect::Approve => asking,
            ruling => return self.record(call, ruling),
        };
        if let Err(why) = approvals::check_size(call) {
            return self.record(
                call,
                Err(asking.overruled(
                    Reason::StateUnavailable,
                    format!("The call was not run, because {why}."),
                )),
            );
        }
        let claim =
            || Claim::of(String::new(), call, &asking, self.in_force.policy.approvals().expires);
        let (first, second) = (claim(), claim());
        let approval =
            crate::approvals::join_or_open(tx, actor, self.source(), first, None).await?;
        asking.approval_id = Some(approval.id.clone());
        match approval.status {
            Status::Rejected => {
                self.record(call, Err(asking.rejected(approval.resolution_note.as_deref())))
            }
            Status::Approved if runs_now => {
                let mut ruling = self.decide(call, true);
                match &mut ruling {
                    Ok(permit) => {
                        permit.note_approval(approval.id);
                        crate::approvals::join_or_open(
                            tx,
                            actor,
                            self.source(),
                            second,
                            Some(Digest(id::random()?)),
                        )
                        .await?;
                    }
                    Err(refusal) => refusal.approval_id = Some(approval.id),
                }
                self.record(call, ruling)
            }
            _ => self
                .record(call, Err(asking))
                .map(|ruled| Ruled { approval: Some(approval), ..ruled }),
        }
    }

    pub(super) fn record(
        &mut self,
        call: &Call<'_>,
        ruling: std::result::Result<Permit, Box<Decision>>,
    ) -> Result<Ruled> {
        let decision = ruling.as_ref().map_or_else(|refusal| &**refusal, Permit::decision).clone();
        let (in_force, run_id) = (self.in_force.clone(), self.run_id.clone());
        let seq = self.append(
            "call",
            &CallRecord::of(Some(&run_id), &in_force.agent, call, &decision, ruling.as_ref().ok()),
        )?;
        let ticket = ruling.ok().map(|permit| Ticket { call: permit.put_aside(), seq });
        Ok(Ruled {
            decision,
            step_id: id::of_step(&self.state.stream, seq),
            ticket,
            approval: None,
        })
    }

    /// `outcome` is a word of the journal's.
    pub(super) fn settle(
        &mut self,
        ticket: Ticket,
        outcome: &str,
        ending: Ending<'_>,
    ) -> Result<Release> {
        let now = ferrule_api::now();
        let duration_us = now.saturating_sub(ticket.call.at) * 1000;
        let mut at =
            Completion { now, run: &mut self.state.run, agent_state: &mut self.agent_state };
        let settled = self.in_force.policy.settle_later(ticket.call, ending, &mut at);
        let outcome =
            if matches!(settled.release, Release::Withheld(_)) { "withheld" } else { outcome };
        let result_bytes =
            if let Ending::Answered(result) = ending { result.text().len() } else { 0 };
        let record = json!({
            "call": ticket.seq, "outcome": outcome, "duration_us": duration_us, "result_bytes": result_bytes,
            "findings": settled.findings, "charged": settled.charged,
        });
        self.append("outcome", &record).map(|_| settled.release)
    }

    pub(super) async fn save(&self, tx: &mut Tx, actor: Actor<'_>) -> Result<()> {
        let mut batch =
            Batch::new(self.source(), Usage::default(), Progress::of(tx, &self.run_id).await?);
        for line in &self.lines {
            let record = Record::parse(line.trim_ascii_end())
                .ok_or_else(|| Error::internal("a record cannot be read back"))?;
            batch.take(tx, &record).await?;
        }
        batch.save(tx).await?;
        sidecars::spend(tx, self.state.run.leases.as_deref().unwrap_or_default()).await?;
        sql!(
            "INSERT INTO gates (run_id, state_json) VALUES (?, ?) ON CONFLICT (run_id) DO UPDATE SET state_json = excluded.state_json",
            self.run_id,
            Stored(&self.state)
        )
        .run(&mut *tx)
        .await?;
        if self.in_force.policy.uses_agent_state() {
            sql!(
                "UPDATE agents SET gate_json = ? WHERE id = ?",
                Stored(&self.agent_state),
                self.agent_id
            )
            .run(&mut *tx)
            .await?;
        }
        match self.state.run.is_ended_by_rule() && !self.has_run_ended {
            true => endings::end_by_rule(tx, actor, &self.run_id, self.is_driven).await,
            false => Ok(()),
        }
    }

    fn halt(&self) -> Option<(Reason, &'static str)> {
        let ended = self
            .has_run_ended
            .then_some((Reason::RunEnded, "the run has been cancelled or has ended"));
        ended.or(self.in_force.is_paused.then_some((Reason::AgentPaused, "the agent is paused")))
    }

    fn decide(
        &mut self,
        call: &Call<'_>,
        approved: bool,
    ) -> std::result::Result<Permit, Box<Decision>> {
        self.ask(call, approved, |policy, at| policy.decide(call, at))
    }

    fn ask<T>(
        &mut self,
        call: &Call<'_>,
        approved: bool,
        question: impl FnOnce(&Policy, &mut Situation<'_>) -> std::result::Result<T, Box<Decision>>,
    ) -> std::result::Result<T, Box<Decision>> {
        let InForce { policy, agent, own_files, .. } = &*self.in_force;
        if let Some((reason, why)) = self.halt() {
            return Err(Decision::halted(reason, why, call.digest(), policy.hash()));
        }
        let (now, run, agent_state) =
            (ferrule_api::now(), &mut self.state.run, &mut self.agent_state);
        question(
            policy,
            &mut Situation {
                now,
                agent,
                run,
                agent_state,
                definition: None,
                approved,
                own_files,
                recalled: None,
            },
        )
    }

    fn append(&mut self, kind: &str, body: &impl Serialize) -> Result<u64> {
        let (time, mut line) = (jiff::Timestamp::now().to_string(), Vec::new());
        let envelope = Envelope { stream: &self.state.stream, time: &time, kind };
        self.state.head =
            self.state.head.write_next(envelope, body, &mut line).map_err(Error::internal)?;
        self.lines.push(line);
        Ok(self.state.head.seq)
    }
}
