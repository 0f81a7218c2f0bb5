//! Parts of a valid policy that can never have the effect that their author meant.

use std::sync::Arc;

use super::{Matching, Outcome, Policy, Rule, file::File, pattern::Patterns};
use crate::{Effect, Method, condition::Condition, document::Problem};

pub(super) fn warnings(policy: &Policy, file: &File) -> Vec<Problem> {
    let mut warnings = Vec::new();
    for pattern in policy
        .allowed
        .iter()
        .chain(policy.approval.iter())
        .filter(|pattern| policy.denied.covers(pattern))
    {
        warnings.push(
            pattern
                .written
                .warning("`denied_tools` denies all that this names")
                .help("remove it from one of the lists"),
        );
    }
    let unconditional: Vec<(usize, &Arc<Rule<Outcome>>)> =
        policy.rules.iter().enumerate().filter(|(_, rule)| always(rule)).collect();
    for (place, rule) in policy.rules.iter().enumerate() {
        warnings.extend(
            never_matches(rule).or_else(|| overridden(policy, place, rule, &unconditional)),
        );
    }
    warnings.extend(policy.risk_rules.iter().filter_map(|rule| never_matches(rule)));

    let mut cost_limits =
        file.budget.iter().chain(&file.budgets).filter_map(|budget| budget.max_cost_cents.as_ref());
    if let Some(limit) =
        cost_limits.next().filter(|_| policy.prices.is_empty() && policy.models.are_none())
    {
        warnings.push(
            limit
                .warning("no tool has a price, so no call counts toward this")
                .help("add `prices: [{tools: [search], cents: 0.5}]`"),
        );
    }
    let mut own_models = file.default_model.iter().chain(&file.fallback_model);
    if let Some(model) = own_models.find(|model| !policy.allows_model(model)) {
        warnings.push(model.warning("`models` does not allow this model").help("add it there"));
    }
    let flow = &file.airlock.flow;
    let has =
        |tools: &super::file::Names, label| !tools.is_empty() || flow.resources.contains(&label);
    let has_sources =
        has(&flow.untrusted, super::Label::Untrusted) && has(&flow.private, super::Label::Private);
    if let Some(sink) = flow.sinks.first().filter(|_| !has_sources) {
        warnings.push(
            sink.warning("no run can hold both labels, so sinks are never held")
                .help("name both `untrusted` and `private` sources"),
        );
    }
    warnings
}

fn always<Then>(rule: &Rule<Then>) -> bool {
    rule.condition.as_ref().is_none_or(|condition| condition.constant() == Some(true))
}

fn never_matches<Then>(rule: &Rule<Then>) -> Option<Problem> {
    let (why, help) =
        if rule.tools.as_ref().is_some_and(Patterns::is_empty) || rule.methods.is_empty() {
            ("its list is empty", "leave `tools` out to mean every tool")
        } else if rule.condition.as_ref().and_then(Condition::constant) == Some(false) {
            ("its condition is always false", "remove the rule, or mend `when`")
        } else {
            return None;
        };
    Some(rule.id.warning(format!("this rule can never match: {why}")).help(help))
}

fn overridden(
    policy: &Policy,
    place: usize,
    rule: &Rule<Outcome>,
    unconditional: &[(usize, &Arc<Rule<Outcome>>)],
) -> Option<Problem> {
    let covered_by = |others: &Patterns| {
        rule.tools.as_ref().is_some_and(|tools| tools.iter().all(|tool| others.covers(tool)))
    };
    let grants = rule.then.effect != Effect::Deny;
    if grants && rule.methods == [Method::CallTool] && covered_by(&policy.denied) {
        return Some(
            rule.id
                .warning(
                    "this rule can never match a call that runs: `denied_tools` denies its tools",
                )
                .help("deny beats every other verdict"),
        );
    }
    let (_, other) = unconditional.iter().find(|(its_place, other)| {
        let comes_first = match policy.matching {
            Matching::First => *its_place < place,
            Matching::All => grants && other.then.effect == Effect::Deny,
        };
        comes_first
            && rule.methods.iter().all(|method| other.methods.contains(method))
            && other.tools.as_ref().is_none_or(|tools| {
                covered_by(tools) || tools.iter().any(|tool| &**tool.written == "*")
            })
    })?;
    let help = match policy.matching {
        Matching::First => "under `match: first`, put the narrower rule first",
        Matching::All => "deny beats every other verdict; for an ordered list write `match: first`",
    };
    Some(
        rule.id
            .warning(format!(
                "this rule can never match a call that `{}` has not already decided",
                other.id.value
            ))
            .help(help),
    )
}
