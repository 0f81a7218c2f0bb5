//! The verdicts of rules, risk rules and the reversibility ladder.

use std::sync::Arc;

use super::{Call, Situation};
use crate::{
    Decision, Effect, Policy, Reason,
    condition::Facts,
    decision::{Level, Rung, Verdict},
    policy::{Matching, Plan, Reversibility, Rule},
    run::{Measure, Usage},
};

const RULES: &str = "rules";
const RISK_RULES: &str = "risk_rules";
const UNSURE: &str = "needs a value that the record hides";

impl Policy {
    /// Returns the id of a rule that ends the run.
    pub(super) fn apply_rules(
        &self,
        plan: &Plan,
        call: &Call<'_>,
        at: &Situation<'_>,
        decision: &mut Decision,
    ) -> Option<Arc<str>> {
        let facts = Facts { call, agent: at.agent, run: at.run, now: at.now, zone: &self.zone };
        let context = std::cell::LazyCell::new(|| facts.context(&plan.reads));
        let holds = |condition: &Option<crate::condition::Condition>| {
            let Some(condition) = condition else { return Ok(Some(true)) };
            let context = context.as_ref().map_err(String::clone)?;
            match at.recalled.filter(|recalled| recalled.hides_any()) {
                Some(recalled) => condition.holds_despite(recalled, context),
                None => condition.holds(context).map(Some),
            }
        };
        let mut ending_rule = None;
        let shortlist = plan
            .shortlist
            .as_ref()
            .filter(|_| !at.recalled.is_some_and(crate::recalled::Recalled::hides_any))
            .and_then(|shortlist| shortlist.candidates(call.arguments));
        let all = if shortlist.is_some() { 0..0 } else { 0..plan.rules.len() };
        for rule in
            shortlist.into_iter().flatten().chain(all).filter_map(|place| plan.rules.get(place))
        {
            let verdict = match holds(&rule.condition) {
                Ok(Some(false)) => continue,
                Ok(None) => {
                    let reason = match rule.then.effect {
                        Effect::Allow => Reason::Allowed,
                        Effect::Approve => Reason::ApprovalRequired,
                        Effect::Deny => Reason::RuleDenied,
                    };
                    decision.unsure.push(spoken(reason, RULES, rule, UNSURE, ""));
                    continue;
                }
                Err(why) => failed(RULES, rule, &why),
                Ok(Some(true)) => {
                    ending_rule = ending_rule.or(rule.then.ends_run.then(|| rule.id.value.clone()));
                    match rule.then.effect {
                        Effect::Allow => {
                            Verdict::new(Reason::Allowed, RULES, rule.id.value.clone(), "")
                        }
                        Effect::Approve => spoken(
                            Reason::ApprovalRequired,
                            RULES,
                            rule,
                            "asks for a person's approval",
                            "",
                        ),
                        Effect::Deny => spoken(
                            Reason::RuleDenied,
                            RULES,
                            rule,
                            "denies this call",
                            " Do not repeat it unchanged.",
                        ),
                    }
                }
            };
            decision.matched.push(verdict);
            if self.matching == Matching::First {
                break;
            }
        }
        let granted = decision.matched.iter().any(|verdict| verdict.effect != Effect::Deny);
        for rule in &plan.risk_rules {
            match holds(&rule.condition) {
                Ok(None) if granted && rule.then >= Level::High => decision.unsure.push(spoken(
                    Reason::ApprovalRequired,
                    RISK_RULES,
                    rule,
                    UNSURE,
                    "",
                )),
                Ok(Some(false) | None) => {}
                Err(why) => decision.matched.push(failed(RISK_RULES, rule, &why)),
                Ok(Some(true)) => {
                    decision.rated_by.push(rule.id.value.clone());
                    decision.risk_level = decision.risk_level.max(Some(rule.then));
                    if granted && rule.then >= Level::High {
                        let says = "rates this call a high risk, so it needs a person's approval";
                        decision.matched.push(spoken(
                            Reason::ApprovalRequired,
                            RISK_RULES,
                            rule,
                            says,
                            "",
                        ));
                    }
                }
            }
        }
        ending_rule
    }

    /// The ladder only ever adds a need for approval.
    pub(super) fn climb_ladder(
        &self,
        plan: &Plan,
        charge: &Usage,
        at: &Situation<'_>,
        decision: &mut Decision,
    ) {
        let (Some(ladder), Some(reversibility)) = (&self.ladder, plan.reversibility) else {
            return;
        };
        let has_headroom =
            || match ladder.headroom {
                Some(headroom) => {
                    at.run.used(Measure::Cost, at.now).saturating_add(charge.cost) <= headroom
                }
                None => {
                    self.overruns(charge, at.run, at.agent_state, at.now)
                        .all(|overrun| overrun.measure != Measure::Cost)
                        && at.run.leases.iter().flatten().all(|lease| {
                            lease.measure != Measure::Cost || lease.covers(charge, at.now)
                        })
                }
            };
        let (rung, asks) = match reversibility {
            Reversibility::Reversible => (Rung::R1, None),
            Reversibility::Costly if has_headroom() => (Rung::R2, None),
            Reversibility::Costly => (
                Rung::R3,
                Some((
                    "costly",
                    "This tool is costly and the run's allowance is spent, so it needs a person's approval.",
                )),
            ),
            Reversibility::Irreversible => (
                Rung::R3,
                Some((
                    "irreversible",
                    "What this tool does cannot be undone, so it needs a person's approval.",
                )),
            ),
        };
        decision.response_level = Some(rung);
        decision.matched.extend(asks.map(|(id, message)| {
            Verdict::new(Reason::ApprovalRequired, "reversibility", id, message)
        }));
    }
}

fn spoken<Then>(
    reason: Reason,
    source: &'static str,
    rule: &Rule<Then>,
    says: &str,
    advice: &str,
) -> Verdict {
    let id = rule.id.value.clone();
    let message = match rule.reason.as_deref().map(|why| why.trim().trim_end_matches('.')) {
        Some(why) => format!("Rule `{id}` {says}: {why}.{advice}"),
        None => format!("Rule `{id}` {says}.{advice}"),
    };
    Verdict::new(reason, source, id, message)
}

fn failed<Then>(source: &'static str, rule: &Rule<Then>, why: &str) -> Verdict {
    let id = rule.id.value.clone();
    let message = format!(
        "Rule `{id}` could not be evaluated, so the call is refused: {why}. Mend the arguments or tell the user."
    );
    Verdict::new(Reason::RuleError, source, id, message)
}
