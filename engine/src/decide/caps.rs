//! Budgets, rate limits and the circuit breaker: checked before a call, and taken with it.

use super::{Completion, Situation};
use crate::{
    AgentState, Decision, Millis, Policy, Reason, Run,
    decision::Verdict,
    policy::{Budget, Counts, Plan, Rate, Scope},
    run::{End, Lease, Measure, Usage},
};

pub(super) const BUDGET: &str = "budget";
const MINUTE: Millis = 60_000;

/// A limit that a charge would pass.
pub(super) struct Overrun<'a> {
    budget: &'a Budget,
    pub(super) measure: Measure,
    limit: u64,
}

impl Overrun<'_> {
    /// A budget that starts afresh, or that other runs share, does not end this run.
    pub(super) fn end(&self) -> Option<End> {
        (self.budget.scope == Scope::Run && self.budget.per.is_none())
            .then_some(End::Budget(self.measure, self.limit))
    }

    pub(super) fn verdict(&self) -> Verdict {
        let amount = self.measure.describe(self.limit);
        let whose = if self.budget.scope == Scope::Run { "run" } else { "agent" };
        let message = match self.budget.per {
            None if self.budget.scope == Scope::Run => spent(self.measure, self.limit),
            None => format!("The agent's budget of {amount} is spent. Stop and tell the user."),
            Some(period) => {
                let period = period.name();
                format!(
                    "The {whose}'s budget of {amount} for this {period} is spent. Stop until the next {period}, and tell the user."
                )
            }
        };
        Verdict::new(Reason::BudgetExceeded, BUDGET, self.measure.key(), message)
    }
}

fn spent(measure: Measure, limit: u64) -> String {
    format!(
        "The run's budget of {} is spent, so the run has ended. Stop and tell the user.",
        measure.describe(limit)
    )
}

impl Policy {
    pub(super) fn overruns<'a>(
        &'a self,
        charge: &'a Usage,
        run: &'a Run,
        agent: &'a AgentState,
        now: Millis,
    ) -> impl Iterator<Item = Overrun<'a>> {
        self.budgets.iter().flat_map(move |budget| {
            let account = if budget.scope == Scope::Run { &run.accounts } else { &agent.accounts }
                .of(budget.per);
            let passes = move |&&(measure, limit): &&(Measure, u64)| {
                let needed = charge.needs(measure);
                let is_leased = run.leases.is_some() && measure != Measure::WallTime;
                !is_leased
                    && needed > 0
                    && account.used(measure, now).saturating_add(needed) > limit
            };
            budget.limits.iter().filter(passes).map(move |&(measure, limit)| Overrun {
                budget,
                measure,
                limit,
            })
        })
    }

    /// Returns how the run ends if a budget's verdict decides.
    pub(super) fn check_caps(
        &self,
        plan: &Plan,
        charge: &Usage,
        at: &Situation<'_>,
        decision: &mut Decision,
    ) -> Option<End> {
        let ended = self.end_verdict(at.run);
        if ended.is_some() || !plan.is_tool_call() {
            decision.matched.extend(ended);
            return None;
        }
        let mut end = None;
        for overrun in self.overruns(charge, at.run, at.agent_state, at.now) {
            end = end.or(overrun.end());
            decision.matched.push(overrun.verdict());
        }
        decision.matched.extend(short_lease(charge, at.run, at.now));
        decision.matched.extend(rate_verdicts(plan, charge, at.agent_state, at.now));
        let breaker = self.breaker.and(at.run.breakers.get(&plan.server));
        decision.matched.extend(breaker.and_then(|breaker| breaker.wait(at.now)).map(|wait| {
            let message = format!(
                "The server keeps failing, so calls to it are paused. Try again in {} s.",
                wait.div_ceil(1000)
            );
            Verdict::new(Reason::CircuitOpen, "circuit_breaker", &*plan.server, message)
        }));
        end
    }

    pub(super) fn end_verdict(&self, run: &Run) -> Option<Verdict> {
        match run.ended.as_ref()? {
            End::Rule(id) => {
                let message = format!("Rule `{id}` has ended this run. Stop and tell the user.");
                Some(Verdict::new(Reason::RunEnded, "rules", id.clone(), message))
            }
            &End::Budget(measure, limit) => {
                (self.budgets.iter().any(|budget| budget.limits.contains(&(measure, limit)))).then(
                    || Verdict::new(Reason::RunEnded, BUDGET, measure.key(), spent(measure, limit)),
                )
            }
        }
    }

    /// Returns whether the call is the breaker's trial.
    pub(super) fn reserve(&self, plan: &Plan, charge: &Usage, at: &mut Situation<'_>) -> bool {
        self.charge(plan, charge, at.run, at.agent_state, at.now);
        self.count_spending(charge.cost, at.run, at.now);
        self.breaker
            .is_some_and(|settings| at.run.breaker(&plan.server).begin_call(&settings, at.now))
    }

    pub(super) fn advance(&self, run: &mut Run, agent: &mut AgentState, now: Millis) {
        run.accounts.advance(now, &self.zone);
        if self.uses_agent_state() {
            agent.accounts.advance(now, &self.zone);
        }
    }

    pub(super) fn count_spending(&self, cost: u64, run: &mut Run, now: Millis) {
        if cost > 0 {
            run.spend.add(cost, now, self.airlock.spend_window.as_millis() as Millis);
        }
    }

    pub(super) fn charge_budgets(
        &self,
        charge: &Usage,
        run: &mut Run,
        agent: &mut AgentState,
        now: Millis,
    ) {
        run.accounts.charge(charge, now);
        run.leases.iter_mut().flatten().for_each(|lease| lease.charge(charge, now));
        if self.budgets.iter().any(|budget| budget.scope == Scope::Agent) {
            agent.accounts.charge(charge, now);
        }
    }

    pub(super) fn refund(&self, charged: &Usage, charged_at: Millis, at: &mut Completion<'_>) {
        at.run.accounts.refund(charged, charged_at);
        at.run.leases.iter_mut().flatten().for_each(|lease| lease.refund(charged, charged_at));
        if self.budgets.iter().any(|budget| budget.scope == Scope::Agent) {
            at.agent_state.accounts.refund(charged, charged_at);
        }
    }

    pub(super) fn charge(
        &self,
        plan: &Plan,
        charge: &Usage,
        run: &mut Run,
        agent: &mut AgentState,
        now: Millis,
    ) {
        self.charge_budgets(charge, run, agent, now);
        for rate in plan.rates.iter().filter(|rate| counted(rate, charge) > 0) {
            agent.rates.entry(rate.id.to_string()).or_default().add(
                counted(rate, charge),
                now,
                MINUTE,
            );
        }
    }
}

pub(super) fn short_lease(charge: &Usage, run: &Run, now: Millis) -> Option<Verdict> {
    let lease = run.leases.iter().flatten().find(|lease| !lease.covers(charge, now))?;
    let name = &lease.name;
    let (id, message) = match lease.was_refused {
        true => {
            (lease.measure.key(), format!("The budget is spent: {name}. Stop and tell the user."))
        }
        false => (
            Lease::SHORTAGE,
            format!(
                "This proxy's part of {name} is too small, and control has not granted more yet. Try again later, or tell the user."
            ),
        ),
    };
    Some(Verdict::new(Reason::BudgetExceeded, BUDGET, id, message))
}

pub(super) fn rate_verdicts<'a>(
    plan: &'a Plan,
    charge: &'a Usage,
    agent: &'a AgentState,
    now: Millis,
) -> impl Iterator<Item = Verdict> {
    plan.rates.iter().filter_map(move |rate| {
        let window = agent.rates.get(&*rate.id).cloned().unwrap_or_default();
        let advice = match window.wait_for(counted(rate, charge), rate.per_minute, now)? {
            Millis::MAX => "Send less at once".into(),
            wait => format!("Wait {} s before trying again", wait.div_ceil(1000)),
        };
        let unit = if rate.counts == Counts::Tokens { "tokens" } else { "calls" };
        let message =
            format!("The rate limit of {} {unit} a minute is reached. {advice}.", rate.per_minute);
        Some(Verdict::new(Reason::RateLimited, "rate_limits", rate.id.clone(), message))
    })
}

fn counted(rate: &Rate, charge: &Usage) -> u64 {
    charge.of(if rate.counts == Counts::Tokens { Measure::TotalTokens } else { Measure::ToolCalls })
}

impl Policy {
    /// A recorded call to a model, with what it used in the end.
    pub(crate) fn recall_model_call(
        &self,
        model: &str,
        used: &Usage,
        at: &mut Completion<'_>,
    ) -> Option<Verdict> {
        if !self.allows_model(model) {
            return Some(Verdict::new(
                Reason::NotAllowed,
                "models",
                model,
                "The policy does not allow this model.",
            ));
        }
        self.advance(at.run, at.agent_state, at.now);
        at.run.is_metered = true;
        // The output limit is lowered to what is left, so only a spent budget refuses.
        let least = Usage { output_tokens: 1, cost: used.cost.min(1), ..Usage::default() };
        let refusal = self.end_verdict(at.run).or_else(|| {
            Some(self.overruns(&least, at.run, at.agent_state, at.now).next()?.verdict())
        });
        if refusal.is_none() {
            self.charge_budgets(used, at.run, at.agent_state, at.now);
        }
        refusal
    }
}
