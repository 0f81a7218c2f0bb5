//! One call's way through a policy: every part gives its verdict, and the strongest decides.

mod action;
mod caps;
mod model;
mod outer;
#[cfg(test)]
mod reference;
mod rules;
mod settle;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use action::OpenCall;
pub use model::{ModelCall, ModelPermit};
pub use settle::{Ending, Release, Settlement};

use crate::{
    Call, Completion, Decision, Effect, Label, Millis, Policy, Reason, Run, Situation,
    airlock::Inspection,
    decision::Verdict,
    policy::Plan,
    run::{End, Usage, tokens_in},
};

/// Leave to forward one call. Only the engine can make one, it cannot be copied, and what the
/// call may use has been taken from the budgets already.
pub struct Permit {
    decision: Decision,
    plan: Arc<Plan>,
    labels: Vec<Label>,
    charged: Usage,
    at: Millis,
    is_trial: bool,
}

impl Permit {
    pub fn decision(&self) -> &Decision {
        &self.decision
    }

    pub fn charged(&self) -> Usage {
        self.charged
    }

    /// The labels that the call has given its run.
    pub fn labels(&self) -> &[Label] {
        &self.labels
    }

    pub fn note_approval(&mut self, id: String) {
        self.decision.approval_id = Some(id);
    }
}

impl Policy {
    fn charge_for(&self, call: &Call<'_>, plan: &Plan, is_metered: bool) -> Usage {
        let outer_prices =
            self.outer.iter().map(|outer| outer.plan(call.method, call.server, call.name).price);
        match plan.is_tool_call() {
            true => Usage {
                tool_calls: 1,
                cost: outer_prices.fold(plan.price, u64::max),
                input_tokens: 0,
                output_tokens: if is_metered { 0 } else { tokens_in(call.arguments.text().len()) },
            },
            false => Usage::default(),
        }
    }

    /// Whether a lease is too small for the call. Each such lease notes what it needs.
    pub fn outgrows_leases(&self, call: &Call<'_>, run: &mut Run, now: Millis) -> bool {
        if run.leases.as_ref().is_none_or(Vec::is_empty) {
            return false;
        }
        let charge =
            self.charge_for(call, &self.plan(call.method, call.server, call.name), run.is_metered);
        run.lacks_leases_for(&charge, &charge, now)
    }

    pub fn decide(&self, call: &Call<'_>, at: &mut Situation<'_>) -> Result<Permit, Box<Decision>> {
        let plan = self.plan(call.method, call.server, call.name);
        let request = call.digest();
        let mut decision = Decision::new(Reason::NotAllowed, String::new(), request, self.hash());
        self.advance(at.run, at.agent_state, at.now);
        // The repeat of a call that asked for input is the same call: charged and approved once.
        let resumed =
            call.resumes.and_then(|state| at.run.suspension(request, state.digest(&[]), at.now));
        let charge = if resumed.is_none() {
            self.charge_for(call, &plan, at.run.is_metered)
        } else {
            Usage::default()
        };

        let charge = at.recalled.map_or(charge, |recalled| recalled.charge(charge));
        decision.matched.clone_from(&plan.listed);
        let mut ending_rule = self.apply_rules(&plan, call, at, &mut decision);
        let granted = plan.open_by_default
            || decision.matched.iter().any(|verdict| verdict.effect != Effect::Deny);
        let mut inspection = Inspection::new(self, &plan);
        if plan.is_tool_call() {
            inspection.call(call, request, &charge, at);
        }
        let mut outgoing = inspection.conclude(&mut decision);
        let mut labels = plan.labels.clone();
        for outer in &self.outer {
            let plan = outer.plan(call.method, call.server, call.name);
            ending_rule = ending_rule.or(outer.narrow(
                &plan,
                call,
                &charge,
                at,
                &mut decision,
                &mut outgoing,
            ));
            labels.extend(&plan.labels);
        }
        ending_rule = ending_rule.or(self.narrow_by_profile(call, at, &mut decision));
        let doubt =
            (!at.run.memory.doubted.is_empty()).then(|| call.arguments.digest(&[call.name]));
        if doubt.is_some_and(|call| at.run.memory.doubted.contains(&call)) {
            let message = "This call was under way when its worker or server stopped, so it may have run already. Approving runs it again.";
            decision.matched.push(Verdict::new(
                Reason::ApprovalRequired,
                "worker",
                "outcome_unknown",
                message,
            ));
        }
        self.climb_ladder(&plan, &charge, at, &mut decision);
        let exhausted = self.check_caps(&plan, &charge, at, &mut decision);
        let approved = at.approved || resumed.is_some_and(|place| at.run.was_approved(place));
        conclude(&mut decision, granted, approved, plan.is_tool_call());
        if plan.is_tool_call() {
            Inspection::new(self, &plan).watch_refusals(at.run, &mut decision);
        }

        if decision.effect != Effect::Allow {
            let budget_end = exhausted.filter(|_| decision.reason_code == Reason::BudgetExceeded);
            if let Some(end) = ending_rule.map(End::Rule).or(budget_end) {
                at.run.end(end);
            }
            return Err(Box::new(decision));
        }
        resumed.inspect(|place| at.run.resume(*place));
        // Labelled now and not on the result, so that no way of delivering a result gets round it.
        labels.iter().for_each(|label| at.run.take_label(*label));
        doubt.inspect(|call| _ = at.run.memory.doubted.remove(call));
        outgoing.record(at.run);
        let is_trial = plan.is_tool_call() && self.reserve(&plan, &charge, at);
        Ok(Permit { decision, plan, labels, charged: charge, at: at.now, is_trial })
    }
}

fn conclude(decision: &mut Decision, granted: bool, approved: bool, is_tool_call: bool) {
    decision.matched.sort_by_key(|verdict| verdict.reason);
    let needs_approval = |verdict: &Verdict| verdict.reason == Reason::ApprovalRequired;
    let strongest = decision.matched.iter().find(|verdict| !(approved && needs_approval(verdict)));
    (decision.reason_code, decision.message) = match strongest {
        Some(verdict) if verdict.reason < Reason::NotAllowed || (granted && verdict.effect != Effect::Allow) => {
            let spent = verdict.reason == Reason::RunEnded && verdict.source == caps::BUDGET;
            (if spent { Reason::BudgetExceeded } else { verdict.reason }, verdict.message.clone())
        }
        _ if !granted && is_tool_call => {
            (Reason::NotAllowed, "The policy does not allow this call. Use a tool from the list in another way, or tell the user.".into())
        }
        _ if !granted => (Reason::NotAllowed, "No rule of the policy allows this request. Tell the user.".into()),
        _ if decision.matched.iter().any(needs_approval) => (Reason::Approved, String::new()),
        _ => (Reason::Allowed, String::new()),
    };
    decision.effect = decision.reason_code.effect();
}
