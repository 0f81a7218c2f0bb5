//! A delegate's calls must also pass the policies of the agents that it works for.

use std::sync::Arc;

use super::{Call, Situation};
use crate::{
    Decision, Digest, Effect, Policy, Reason,
    airlock::{Inspection, Outgoing},
    decision::Verdict,
    policy::Plan,
    run::Usage,
};

const SOURCE: &str = "delegation";

impl Policy {
    /// Their lists, rules, models, rates and inspection bind. Their budgets come as leases.
    pub fn bound_by(mut self, outer: Vec<Self>) -> Self {
        if !outer.is_empty() {
            outer.iter().for_each(|outer| self.take_rates_of(outer));
            self.outer = outer;
            let hashes: Vec<[u8; 32]> = self.with_outer().map(|policy| policy.hash.0).collect();
            self.hash = Digest::of(&[hashes.as_flattened()]);
        }
        self
    }

    pub(crate) fn with_outer(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.outer)
    }

    /// Adds what this outer policy has against a call. Returns the id of a rule that ends the run.
    pub(super) fn narrow(
        &self,
        plan: &Plan,
        call: &Call<'_>,
        charge: &Usage,
        at: &mut Situation<'_>,
        decision: &mut Decision,
        outgoing: &mut Outgoing,
    ) -> Option<Arc<str>> {
        let message = "The policy of the agent that delegated this run does not allow this call. Do without it, and say so.";
        let refusal = Verdict::new(Reason::NotAllowed, SOURCE, self.agent_name(), message);
        let (mut own, ending_rule) = self.restrict(plan, call, at, refusal);
        let mut inspection = Inspection::new(self, plan);
        if plan.is_tool_call() {
            // The baseline is the delegate's own, and has learnt from this call already.
            let baseline = at.run.baseline.clone();
            inspection.call(call, decision.request_hash, charge, at);
            at.run.baseline = baseline;
        }
        outgoing.join(inspection.conclude(&mut own));
        self.climb_ladder(plan, charge, at, &mut own);
        decision.take_restrictions(own);
        ending_rule
    }

    /// The verdicts of its lists and rules, with `refusal` if none of them grants the call.
    pub(super) fn restrict(
        &self,
        plan: &Plan,
        call: &Call<'_>,
        at: &Situation<'_>,
        refusal: Verdict,
    ) -> (Decision, Option<Arc<str>>) {
        let mut own =
            Decision::new(Reason::NotAllowed, String::new(), Digest::default(), self.hash);
        own.matched.clone_from(&plan.listed);
        let ending_rule = self.apply_rules(plan, call, at, &mut own);
        if !plan.open_by_default && own.matched.iter().all(|verdict| verdict.effect == Effect::Deny)
        {
            own.matched.push(refusal);
        }
        (own, ending_rule)
    }
}

impl Decision {
    pub(super) fn take_restrictions(&mut self, narrower: Self) {
        self.matched
            .extend(narrower.matched.into_iter().filter(|verdict| verdict.effect != Effect::Allow));
        self.unsure.extend(narrower.unsure);
        self.findings
            .extend(narrower.findings.into_iter().filter(|finding| !finding.is_only_logged()));
    }
}
