//! The state that proxies would keep, with no server.

use std::collections::HashMap;

use super::{Past, Recalled, past::Recorded};
use crate::{
    AgentState, Completion, Decision, Digest, Effect, Ending, Millis, Policy, Reason, Release, Run,
    Situation, detect::own_files::Guard,
};

pub struct Simulation {
    pub(super) own_files: Guard,
    /// It stands still until a call says what time it is.
    now: Millis,
    runs: Recent<Run>,
    agents: Recent<AgentState>,
}

/// Remembers at least the `limit` that were last used, and at most twice as many.
pub(super) struct Recent<T> {
    limit: usize,
    newer: HashMap<String, T>,
    older: HashMap<String, T>,
}

impl<T: Default> Recent<T> {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, newer: HashMap::new(), older: HashMap::new() }
    }

    pub(super) fn of(&mut self, name: &str) -> &mut T {
        let mut known = None;
        if self.newer.len() >= self.limit && !self.newer.contains_key(name) {
            known = self.older.remove(name);
            self.older = std::mem::take(&mut self.newer);
        }
        let older = || known.or_else(|| self.older.remove(name)).unwrap_or_default();
        self.newer.entry(name.into()).or_insert_with(older)
    }
}

impl Simulation {
    /// What a replay remembers of runs that take turns.
    pub const RUNS: usize = 10_000;

    /// A run starts afresh once more than `runs` others have come between its calls.
    pub fn new(own_files: Guard, now: Millis, runs: usize) -> Self {
        Self { own_files, now, runs: Recent::new(runs), agents: Recent::new(runs) }
    }

    /// With the findings in the call's result too. A call that ran then counts as approved.
    pub fn decide(&mut self, policy: &Policy, past: &Past<'_>) -> Decision {
        self.now = past.time.unwrap_or(self.now);
        let (now, agent) = (self.now, past.agent.as_deref().unwrap_or(policy.agent_name()));
        let (run, agent_state) = (self.runs.of(&past.run), self.agents.of(agent));
        let Some(call) = past.call() else {
            let used = past.recorded.as_ref().map(Recorded::used).unwrap_or_default();
            let refusal = policy.recall_model_call(
                &past.tool,
                &used,
                &mut Completion { now, run, agent_state },
            );
            let (reason, message) =
                refusal.as_ref().map_or((Reason::Allowed, String::new()), |verdict| {
                    (verdict.reason, verdict.message.clone())
                });
            return Decision {
                matched: refusal.into_iter().collect(),
                ..Decision::new(reason, message, Digest::default(), policy.hash())
            };
        };
        let recalled = past.recorded.as_ref().map(|recorded| {
            Recalled::of(&call, recorded.request_hash(), recorded.findings, recorded.charged)
        });
        let approved = past.approved || (past.recorded.is_some() && past.ran());
        let mut at = Situation {
            now,
            agent,
            run,
            agent_state,
            definition: None,
            approved,
            own_files: &self.own_files,
            recalled: recalled.as_ref(),
        };
        let permit = match policy.decide(&call, &mut at) {
            Ok(permit) => permit,
            Err(refusal) => return *refusal,
        };
        let mut decision = permit.decision().clone();
        let ending = past
            .recorded
            .as_ref()
            .map_or(Ending::Answered(past.result), |recorded| ending_of(recorded));
        let mut settled = policy.settle(permit, ending, &mut Completion { now, run, agent_state });
        decision.findings.append(&mut settled.findings);
        if let Release::Withheld(withheld) = settled.release {
            decision.message = withheld.message;
        }
        decision
    }
}

fn ending_of(recorded: &Recorded<'_>) -> Ending<'static> {
    match (&*recorded.outcome, recorded.result_bytes) {
        // These come again under another record, which is the one that is charged.
        _ if recorded.reason.effect() == Effect::Approve => Ending::Withdrawn,
        ("input_required", _) => Ending::Withdrawn,
        ("not_sent", _) => Ending::Unreachable,
        ("error" | "timeout" | "unknown", 0) => Ending::Failed,
        (_, 0) => Ending::Abandoned,
        (_, bytes) => Ending::Recorded(bytes),
    }
}
