//! A call to a model: whether the policy allows it, how much it may write, and what it used.

use super::{Completion, Settlement, caps, conclude};
use crate::{
    Decision, Digest, Effect, Measure, Method, Millis, Policy, Price, Reason, Run, Tokens, Usage,
    airlock::{Inspection, Turn},
    decision::Verdict,
    policy::Plan,
    redact,
};

const MODELS: &str = "models";
const MAX_NAMED_TOOLS: usize = 8;

pub struct ModelCall<'a> {
    pub model: &'a str,
    /// The model, with the tier of service if the request asks for a dearer one.
    pub priced_as: &'a str,
    pub request: Digest,
    /// Tools that the provider would run itself, past the gate.
    pub hosted_tools: &'a [String],
    /// An estimate of what the model will read. `output` is not looked at.
    pub input: Tokens,
    /// Whether the provider adds stored input of a size that is not known here.
    pub has_unseen_input: bool,
    /// The output limits with which the request can be sent, for each of its `answers`.
    pub output: std::ops::RangeInclusive<u64>,
    pub answers: u64,
    pub price: Option<Price>,
}

/// Leave to send one request to a model. The most that it can use has been taken from the budgets.
pub struct ModelPermit {
    pub decision: Decision,
    /// `None` if no budget limits it.
    pub output_limit: Option<u64>,
    reserved: Usage,
    at: Millis,
}

impl ModelPermit {
    pub fn reserved(&self) -> Usage {
        self.reserved
    }
}

impl ModelCall<'_> {
    fn charge(&self, output_limit: u64) -> Usage {
        Tokens { output: output_limit.saturating_mul(self.answers), ..self.input }.usage(self.price)
    }
}

impl Policy {
    /// Whether a lease is too small for all that the call asks. Each such lease notes what it needs.
    pub fn model_outgrows_leases(&self, call: &ModelCall<'_>, run: &mut Run, now: Millis) -> bool {
        let (least, most) = (call.charge(*call.output.start()), call.charge(*call.output.end()));
        run.lacks_leases_for(&least, &most, now)
    }

    pub fn decide_model(
        &self,
        call: &ModelCall<'_>,
        at: &mut Completion<'_>,
    ) -> Result<ModelPermit, Box<Decision>> {
        let mut decision =
            Decision::new(Reason::NotAllowed, String::new(), call.request, self.hash());
        self.advance(at.run, at.agent_state, at.now);
        let limits = |measure: Measure| self.limits_measure(measure, at.run);
        let is_counted =
            [Measure::Cost, Measure::InputTokens, Measure::TotalTokens].into_iter().any(limits);
        let is_capped =
            [Measure::Cost, Measure::OutputTokens, Measure::TotalTokens].into_iter().any(limits);
        decision.matched.extend(self.model_verdicts(call, limits(Measure::Cost), is_counted));

        let fits = |limit: u64| {
            let charge = call.charge(limit);
            self.overruns(&charge, at.run, at.agent_state, at.now).next().is_none()
                && caps::short_lease(&charge, at.run, at.now).is_none()
        };
        let output_limit = greatest(call.output.clone(), fits);
        let (reserved, plan) = (call.charge(output_limit), self.model_plan());
        let least = call.charge(*call.output.start());
        decision.matched.extend(self.end_verdict(at.run));
        decision.matched.extend(
            self.overruns(&least, at.run, at.agent_state, at.now).map(|overrun| overrun.verdict()),
        );
        decision.matched.extend(caps::short_lease(&least, at.run, at.now));
        decision.matched.extend(caps::rate_verdicts(&plan, &least, at.agent_state, at.now));
        let mut inspection = Inspection::new(self, &plan);
        inspection.spending(least.cost.min(1), at.run, at.now);
        inspection.conclude(&mut decision);

        conclude(&mut decision, true, false, false);
        if decision.effect != Effect::Allow {
            return Err(Box::new(decision));
        }
        at.run.is_metered = true;
        at.run.reserved.combine(&reserved, u64::saturating_add);
        self.charge_budgets(&reserved, at.run, at.agent_state, at.now);
        Ok(ModelPermit {
            decision,
            output_limit: is_capped.then_some(output_limit),
            reserved,
            at: at.now,
        })
    }

    /// Puts what was `used` in place of what was reserved. `turns` ends with the model's answer.
    pub fn settle_model(
        &self,
        permit: ModelPermit,
        used: Usage,
        turns: &[Turn],
        at: &mut Completion<'_>,
    ) -> Settlement {
        let plan = self.model_plan();
        self.refund(&permit.reserved, permit.at, at);
        at.run.reserved.combine(&permit.reserved, u64::saturating_sub);
        self.charge(&plan, &used, at.run, at.agent_state, at.now);
        self.count_spending(used.cost, at.run, at.now);
        let mut inspection = Inspection::new(self, &plan);
        inspection.coherence(turns, at.run);
        Settlement {
            findings: inspection.into_findings().0,
            charged: used,
            refunded: permit.reserved,
            ..Settlement::default()
        }
    }

    fn model_plan(&self) -> Plan {
        let mut plan = self.work_out(Method::Sample, "", "");
        plan.layers = self.airlock.layers_for("", "");
        plan.rates = self.token_rates();
        plan
    }

    fn limits_measure(&self, measure: Measure, run: &Run) -> bool {
        self.budgets
            .iter()
            .any(|budget| budget.limits.iter().any(|(limited, _)| *limited == measure))
            || run.leases.iter().flatten().any(|lease| lease.measure == measure)
    }

    fn model_verdicts(
        &self,
        call: &ModelCall<'_>,
        needs_price: bool,
        is_counted: bool,
    ) -> Vec<Verdict> {
        let (model, mut verdicts) = (redact::text(call.model), Vec::new());
        let mut refuse = |reason, id: &str, message: String| {
            verdicts.push(Verdict::new(reason, MODELS, id, message))
        };
        if !self.allows_model(call.model) {
            refuse(
                Reason::NotAllowed,
                MODELS,
                format!(
                    "The policy does not allow the model `{model}`. Use another, or add it to `models` in the policy."
                ),
            );
        }
        for tool in call
            .hosted_tools
            .iter()
            .filter(|tool| !self.allows_hosted_tool(tool))
            .take(MAX_NAMED_TOOLS)
        {
            let tool = redact::text(crate::text::prefix(tool, 256));
            refuse(
                Reason::NotAllowed,
                "hosted_tools",
                format!(
                    "The provider would run `{tool}` itself, where Ferrule cannot decide its calls. Leave it out, or add it to `hosted_tools` in the policy."
                ),
            );
        }
        if needs_price && call.price.is_none() {
            let model = redact::text(call.priced_as);
            refuse(
                Reason::Unmeterable,
                "price",
                format!(
                    "The model `{model}` has no price, and a cost budget applies. Write `models: {{\"{model}\": {{input: 3, output: 15, max_output_tokens: 8192}}}}` with its US dollars for a million tokens (0 if it is free) in a file, and give that with --prices or FERRULE_PRICES."
                ),
            );
        }
        if is_counted && call.has_unseen_input {
            refuse(Reason::Unmeterable, "stored_input", "The request has the provider add stored input, or ask a further model, and a budget cannot be reserved for what Ferrule has not seen. Send the whole conversation to one model.".into());
        }
        verdicts
    }
}

/// The greatest number in the range that `fits`, or the least if none does.
fn greatest(range: std::ops::RangeInclusive<u64>, fits: impl Fn(u64) -> bool) -> u64 {
    let (mut low, mut high) = range.into_inner();
    while low < high {
        let middle = high - (high - low) / 2;
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{CENT, Prices, testing::World};

    fn ask(
        world: &mut World,
        model: &str,
        input: u64,
        most: u64,
    ) -> Result<ModelPermit, Box<Decision>> {
        let call = ModelCall {
            model,
            priced_as: model,
            request: Digest::default(),
            hosted_tools: &[],
            input: Tokens { input, ..Tokens::default() },
            has_unseen_input: false,
            output: 1..=most,
            answers: 1,
            price: Prices::default().of(model),
        };
        world.policy.decide_model(
            &call,
            &mut Completion {
                now: world.now,
                run: &mut world.run,
                agent_state: &mut world.agent_state,
            },
        )
    }

    fn settle(world: &mut World, permit: ModelPermit, used: Usage) {
        let at = &mut Completion {
            now: world.now,
            run: &mut world.run,
            agent_state: &mut world.agent_state,
        };
        world.policy.settle_model(permit, used, &[], at);
    }

    #[test]
    fn the_output_limit_is_what_the_strictest_budget_leaves() {
        for (budget, expected) in [
            ("{max_tool_calls: 1}", None),
            ("{max_output_tokens: 300}", Some(300)),
            ("{max_total_tokens: 1200}", Some(200)),
            ("{max_cost_cents: 1}", Some(750)),
            ("{max_cost_cents: 500}", Some(4096)),
        ] {
            let mut world = World::new(&format!("models: [gpt-4o]\nbudget: {budget}"));
            assert_eq!(
                ask(&mut world, "gpt-4o", 1000, 4096).unwrap().output_limit,
                expected,
                "{budget}"
            );
        }
    }

    #[test]
    fn a_reservation_binds_others_until_it_is_settled() {
        let mut world = World::new("default_model: gpt-4o\nbudget: {max_cost_cents: 1}");
        let first = ask(&mut world, "gpt-4o", 1000, 4096).unwrap();
        assert_eq!(first.reserved().cost, CENT);
        assert_eq!(
            ask(&mut world, "gpt-4o", 1000, 4096).err().unwrap().reason_code,
            Reason::BudgetExceeded
        );
        settle(&mut world, first, Usage { cost: CENT / 2, ..Usage::default() });
        assert_eq!(ask(&mut world, "gpt-4o", 1000, 4096).unwrap().output_limit, Some(250));
    }

    #[test]
    fn tool_traffic_is_not_estimated_once_a_model_is_metered() {
        let mut world = World::new("models: [m]\nallowed_tools: [read]");
        let permit = ask(&mut world, "m", 10, 10).unwrap();
        settle(&mut world, permit, Usage { input_tokens: 7, output_tokens: 3, ..Usage::default() });
        world.call_for("read", serde_json::json!({"path": "a"}), "a long result");
        assert_eq!(
            world.run.usage(),
            Usage { tool_calls: 1, cost: 0, input_tokens: 7, output_tokens: 3 }
        );
    }

    #[test]
    fn time_and_token_rates_bind_models_too() {
        let mut world = World::new(
            "models: [m]\nbudget: {max_wall_time_ms: 100000}\nrate_limits: {tokens_per_minute: 100}",
        );
        let permit = ask(&mut world, "m", 10, 10).unwrap();
        settle(&mut world, permit, Usage { input_tokens: 95, ..Usage::default() });
        assert_eq!(ask(&mut world, "m", 10, 10).err().unwrap().reason_code, Reason::RateLimited);
        world.now += 100_000;
        assert_eq!(ask(&mut world, "m", 10, 10).err().unwrap().reason_code, Reason::BudgetExceeded);
    }
}
