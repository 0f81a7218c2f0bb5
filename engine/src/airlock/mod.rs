//! The Airlock: inspection of what is in calls, results and tool definitions.

mod behaviour;
mod coherence;
mod content;
mod definition;
mod destinations;
mod recall;
mod results;
#[cfg(test)]
mod tests;

pub use coherence::Turn;
pub(crate) use destinations::Outgoing;

use crate::{
    Call, Decision, Digest, Finding, Policy, Reason, Situation,
    decision::{Action, BLOCKS_FROM, FindingType, Verdict},
    leaves,
    policy::{Airlock, Mode, Plan},
    run::Usage,
};

const MAX_FINDINGS: usize = 16;

/// The findings on one call or result.
pub(crate) struct Inspection<'a> {
    policy: &'a Policy,
    settings: &'a Airlock,
    plan: &'a Plan,
    findings: Vec<Finding>,
    touches_own_files: bool,
    outgoing: Outgoing,
    /// Every destination, if someone wants to know.
    hosts: Option<Vec<crate::detect::destination::Host>>,
    unsure: Option<Verdict>,
}

impl<'a> Inspection<'a> {
    pub(crate) fn new(policy: &'a Policy, plan: &'a Plan) -> Self {
        let settings = &policy.airlock;
        Self {
            policy,
            settings,
            plan,
            findings: Vec::new(),
            touches_own_files: false,
            outgoing: Outgoing::default(),
            hosts: None,
            unsure: None,
        }
    }

    pub(crate) fn call(
        &mut self,
        call: &Call<'_>,
        request: Digest,
        charge: &Usage,
        at: &mut Situation<'_>,
    ) {
        self.content(call.arguments, at.own_files);
        self.data_budget(call.arguments.text().len() as u64, at.run);
        let breaks_schema = at.definition.is_some_and(|(tool, standing)| {
            self.definition(tool, standing);
            self.schema(tool, call.arguments)
        });
        self.behaviour(request, charge, breaks_schema, at);
        self.hold_divergent_call(at.run);
        at.recalled.inspect(|recalled| self.recall(call, recalled, at.own_files));
    }

    /// Adds the findings, and the verdicts that follow from them, to a decision.
    pub(crate) fn conclude(mut self, decision: &mut Decision) -> Outgoing {
        if self.touches_own_files {
            let message = "This call touches Ferrule's own state, policy or approval command. Only the user may do that.";
            decision.matched.push(Verdict::new(
                Reason::OwnFiles,
                "protect_ferrule",
                "own_files",
                message,
            ));
        }
        self.findings.sort_by_key(Finding::rank);
        let mut verdicts: Vec<Verdict> =
            self.findings.iter().filter_map(Finding::verdict).collect();
        verdicts.dedup_by(|a, b| a.id == b.id);
        decision.matched.append(&mut verdicts);
        decision.findings = self.findings;
        decision.unsure.extend(self.unsure);
        self.outgoing
    }

    /// The findings, and the verdict of the worst if it refuses.
    pub(crate) fn into_findings(mut self) -> (Vec<Finding>, Option<Verdict>) {
        self.findings.sort_by_key(Finding::rank);
        let refusal = self.findings.first().and_then(Finding::verdict);
        (self.findings, refusal)
    }

    /// Whether a finding would be kept. Past the limit the mildest gives way, so that many
    /// harmless findings cannot crowd out one that blocks.
    fn has_room_for(&self, action: Action, score: u8) -> bool {
        self.findings.len() < MAX_FINDINGS
            || self.findings.iter().any(|kept| kept.rank() > Finding::rank_of(action, score))
    }

    /// `describe` gives where it is and what it is.
    fn report(
        &mut self,
        kind: FindingType,
        pattern: &'static str,
        score: u8,
        mode: Mode,
        describe: impl FnOnce() -> (String, String),
    ) {
        self.report_as(Action::under(mode, score), kind, pattern, score, describe);
    }

    fn report_as(
        &mut self,
        action: Action,
        kind: FindingType,
        pattern: &'static str,
        score: u8,
        describe: impl FnOnce() -> (String, String),
    ) {
        if self.has_room_for(action, score) {
            let (at, detail) = describe();
            self.findings.push(Finding::new(kind, pattern, score, action, &at, &detail));
            if self.findings.len() > MAX_FINDINGS {
                self.findings.sort_by_key(Finding::rank);
                self.findings.pop();
            }
        }
    }
}

impl Action {
    fn under(mode: Mode, score: u8) -> Self {
        if mode == Mode::Enforce && score >= BLOCKS_FROM { Self::Blocked } else { Self::Logged }
    }
}
