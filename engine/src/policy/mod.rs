//! A policy, compiled.

mod airlock;
mod airlock_file;
mod compile;
mod file;
mod limits;
mod lint;
mod manifest;
mod models;
mod pattern;
mod plan;
mod quality;
mod shortlist;
#[cfg(test)]
mod tests;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub(crate) use airlock::{Airlock, Layers, ToolKind};
pub(crate) use airlock_file::{InjectionInResults, Mode, SecretsInResults};
pub(crate) use file::Matching;
pub use file::{Scope, Via};
use jiff::tz::TimeZone;
pub use limits::Limit;
pub(crate) use limits::{Budget, Counts, Rate};
use models::Models;
pub use models::{AgentSettings, DELEGATE, OWN_SERVER, Provider};
use pattern::Patterns;
pub(crate) use plan::{Plan, Reversibility};
pub use quality::{Bounded, DESCRIPTIVE_KEYS, PromotionGate, SpanRole, Thresholds};

use crate::{
    BreakerSettings, Digest, Effect, Label, Method, Reason,
    condition::Condition,
    decision::Level,
    document::{At, Problem},
    run::Cost,
};

pub struct Policy {
    pub(crate) hash: Digest,
    /// Its data as JSON, without its comments.
    source: String,
    name: Option<String>,
    allowed: Patterns,
    approval: Patterns,
    denied: Patterns,
    pub(crate) models: Models,
    idempotent: Patterns,
    /// Those of the agents that this one works for.
    pub(crate) outer: Vec<Self>,
    pub(crate) profiles: HashMap<String, Self>,
    pub(crate) matching: Matching,
    rules: Vec<Arc<Rule<Outcome>>>,
    risk_rules: Vec<Arc<Rule<Level>>>,
    pub(crate) ladder: Option<Ladder>,
    approvals: Approvals,
    pub(crate) budgets: Vec<Budget>,
    prices: Vec<(Patterns, Cost)>,
    rates: Vec<Arc<Rate>>,
    pub(crate) breaker: Option<BreakerSettings>,
    max_staleness: Duration,
    pub(crate) protects_ferrule: bool,
    pub(crate) zone: TimeZone,
    pub(crate) airlock: Airlock,
    warnings: Vec<Problem>,
    plans: plan::Cache,
}

pub(crate) struct Rule<Then> {
    pub(crate) id: At<Arc<str>>,
    tools: Option<Patterns>,
    methods: Vec<Method>,
    pub(crate) condition: Option<Condition>,
    pub(crate) reason: Option<String>,
    pub(crate) then: Then,
}

pub(crate) struct Outcome {
    pub(crate) effect: Effect,
    pub(crate) ends_run: bool,
}

pub(crate) struct Ladder {
    reversible: Patterns,
    costly: Patterns,
    irreversible: Patterns,
    pub(crate) headroom: Option<Cost>,
}

#[derive(Clone, Copy, Debug)]
pub struct Approvals {
    pub hold: Duration,
    pub expires: Duration,
    pub via: Via,
}

impl Policy {
    pub fn json_schema() -> serde_json::Value {
        schemars::schema_for!(file::File).into()
    }

    pub fn hash(&self) -> Digest {
        self.hash
    }

    /// What compiles to it again: its own text, and then that of each policy that binds it.
    pub fn sources(&self) -> impl Iterator<Item = &str> {
        self.with_outer().map(|policy| policy.source.as_str())
    }

    pub fn agent_name(&self) -> &str {
        self.name.as_deref().unwrap_or("default")
    }

    pub fn approvals(&self) -> Approvals {
        self.approvals
    }

    pub fn max_staleness(&self) -> Duration {
        self.max_staleness
    }

    pub fn timezone(&self) -> &str {
        self.zone.iana_name().unwrap_or("UTC")
    }

    pub fn limits(&self) -> Vec<Limit> {
        let of = |budget: &Budget| {
            let limit = |&(measure, amount)| Limit {
                scope: budget.scope,
                per: budget.per,
                measure,
                amount,
            };
            budget.limits.iter().map(limit).collect::<Vec<_>>()
        };
        self.budgets.iter().flat_map(of).collect()
    }

    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }

    /// Whether decisions read and change the [`AgentState`](crate::AgentState).
    pub fn uses_agent_state(&self) -> bool {
        !self.rates.is_empty() || self.budgets.iter().any(|budget| budget.scope == Scope::Agent)
    }

    pub(crate) fn take_rates_of(&mut self, outer: &Self) {
        let taken = |rate: &Arc<Rate>| Rate {
            id: format!("{} of {}", rate.id, outer.agent_name()).into(),
            ..Rate::clone(rate)
        };
        self.rates.extend(outer.rates.iter().map(taken).map(Arc::new));
    }

    pub(crate) fn token_rates(&self) -> Vec<Arc<Rate>> {
        self.rates.iter().filter(|rate| rate.counts == Counts::Tokens).cloned().collect()
    }

    /// Tool calls always are. Other requests are decided only if the policy speaks of them.
    pub fn governs(&self, method: Method) -> bool {
        let acts_on_results = || {
            self.airlock.secrets_in_results == SecretsInResults::Redact
                || self.airlock.injection_in_results == InjectionInResults::Withhold
        };
        method == Method::CallTool
            || self.rules.iter().any(|rule| rule.methods.contains(&method))
            || (method == Method::ReadResource && !self.airlock.resource_labels.is_empty())
            || (!method.is_from_server() && acts_on_results())
            || self.outer.iter().any(|outer| outer.governs(method))
    }

    /// Whether a call to the tool could ever go through, and so whether lists show it.
    pub fn offers(&self, server: &str, tool: &str) -> bool {
        let plan = self.plan(Method::CallTool, server, tool);
        if plan.listed.iter().any(|verdict| verdict.reason == Reason::Denied)
            || !self.outer.iter().all(|outer| outer.offers(server, tool))
        {
            return false;
        }
        let mut possible = !plan.listed.is_empty();
        let mut denial_is_avoidable = false;
        for rule in &plan.rules {
            match (rule.then.effect, rule.condition.is_none()) {
                (Effect::Deny, true) => return denial_is_avoidable,
                (Effect::Deny, false) => {}
                (_, always) => {
                    possible = true;
                    denial_is_avoidable = self.matching == Matching::First;
                    if always && denial_is_avoidable {
                        break;
                    }
                }
            }
        }
        possible
    }

    /// Whether a call could be refused for what the tool's definition says.
    pub fn needs_definition(&self, server: &str, tool: &str) -> bool {
        let Layers { schema, pinning, injection, .. } =
            self.plan(Method::CallTool, server, tool).layers;
        [schema, pinning, injection].contains(&Some(Mode::Enforce))
            || self.outer.iter().any(|outer| outer.needs_definition(server, tool))
    }

    pub fn pins(&self, server: &str, tool: &str) -> bool {
        let Layers { pinning, injection, .. } = self.plan(Method::CallTool, server, tool).layers;
        pinning.or(injection).is_some() || self.outer.iter().any(|outer| outer.pins(server, tool))
    }

    /// Of the rules and the risk rules.
    pub fn rule_ids(&self) -> impl Iterator<Item = &str> {
        self.rules
            .iter()
            .map(|rule| &**rule.id)
            .chain(self.risk_rules.iter().map(|rule| &**rule.id))
    }

    /// The patterns in lists and rules that fit none of these servers and tools.
    pub fn patterns_unmatched_by(&self, tools: &[(String, String)]) -> Vec<&str> {
        let for_calls = self.rules.iter().filter(|rule| rule.methods == [Method::CallTool]);
        let in_rules =
            for_calls.map(|rule| &rule.tools).chain(self.risk_rules.iter().map(|rule| &rule.tools));
        let all = [&self.allowed, &self.approval, &self.denied]
            .into_iter()
            .chain(in_rules.flatten())
            .flat_map(Patterns::iter);
        let unmatched = all.filter(|pattern| {
            !tools.iter().any(|(server, tool)| {
                pattern.matches(server, tool)
                    || pattern.matches(OWN_SERVER, DELEGATE)
                        && pattern.written.starts_with(OWN_SERVER)
            })
        });
        let unmatched: std::collections::BTreeSet<&str> =
            unmatched.map(|pattern| &**pattern.written).collect();
        unmatched.into_iter().collect()
    }

    /// Restrictions that name another server, and so do nothing in front of this one.
    pub fn restrictions_for_other_servers(&self, server: &str) -> Vec<&str> {
        let restricting = self.rules.iter().filter(|rule| rule.then.effect != Effect::Allow);
        let lists = [&self.denied, &self.approval]
            .into_iter()
            .chain(restricting.filter_map(|rule| rule.tools.as_ref()));
        lists
            .flat_map(|list| list.for_other_servers(server))
            .map(|pattern| &**pattern.written)
            .collect()
    }
}

impl<Then> Rule<Then> {
    fn applies_to(&self, method: Method, server: &str, name: &str) -> bool {
        self.methods.contains(&method)
            && self
                .condition
                .as_ref()
                .and_then(Condition::required_tool)
                .is_none_or(|tool| tool == name)
            && self.tools.as_ref().is_none_or(|tools| tools.has(server, name))
    }
}
