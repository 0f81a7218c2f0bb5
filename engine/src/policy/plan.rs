//! All that a policy says of one tool, worked out once. A decision then costs the same however
//! many rules speak of other tools.

use std::{collections::HashMap, sync::Arc};

use parking_lot::RwLock;

use super::{Label, Layers, Outcome, Policy, Rate, Rule, ToolKind, shortlist::Shortlist};
use crate::{
    Effect, Method, Reason,
    condition::Reads,
    decision::{Level, Verdict},
    run::Cost,
};

/// Tool names come from the agent, so the cache starts over at this size.
const MAX_CACHED: usize = 4096;

#[derive(Default)]
pub(super) struct Cache(RwLock<HashMap<Box<str>, Arc<Plan>>>);

pub(crate) struct Plan {
    pub(crate) method: Method,
    pub(crate) server: Box<str>,
    pub(crate) name: Box<str>,
    /// The three lists' verdicts.
    pub(crate) listed: Vec<Verdict>,
    /// For requests other than tool calls: nothing has to allow them unless a rule could.
    pub(crate) open_by_default: bool,
    pub(crate) rules: Vec<Arc<Rule<Outcome>>>,
    pub(crate) shortlist: Option<Shortlist>,
    pub(crate) risk_rules: Vec<Arc<Rule<Level>>>,
    pub(crate) reads: Reads,
    pub(crate) reversibility: Option<Reversibility>,
    pub(crate) price: Cost,
    pub(crate) rates: Vec<Arc<Rate>>,
    pub(crate) kind: ToolKind,
    pub(crate) layers: Layers,
    pub(crate) labels: Vec<Label>,
    pub(crate) is_sink: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reversibility {
    Reversible,
    Costly,
    Irreversible,
}

impl Policy {
    pub(crate) fn plan(&self, method: Method, server: &str, name: &str) -> Arc<Plan> {
        if method != Method::CallTool {
            return Arc::new(self.work_out(method, server, name));
        }
        if let Some(plan) = self.plans.0.read().get(name).filter(|plan| *plan.server == *server) {
            return plan.clone();
        }
        let plan = Arc::new(self.work_out(method, server, name));
        let mut plans = self.plans.0.write();
        if plans.len() >= MAX_CACHED {
            plans.clear();
        }
        plans.insert(name.into(), plan.clone());
        plan
    }

    pub(crate) fn work_out(&self, method: Method, server: &str, name: &str) -> Plan {
        let is_call = method == Method::CallTool;
        let rules: Vec<_> = self
            .rules
            .iter()
            .filter(|rule| rule.applies_to(method, server, name))
            .cloned()
            .collect();
        let risk_rules: Vec<_> = self
            .risk_rules
            .iter()
            .filter(|rule| rule.applies_to(method, server, name))
            .cloned()
            .collect();
        let conditions = rules
            .iter()
            .map(|rule| &rule.condition)
            .chain(risk_rules.iter().map(|rule| &rule.condition));
        let could_allow = |rule: &Arc<Rule<Outcome>>| {
            rule.methods.contains(&method) && rule.then.effect == Effect::Allow
        };
        let layers = self.airlock.layers_for(server, name);
        let mut plan = Plan {
            method,
            server: server.into(),
            name: name.into(),
            listed: Vec::new(),
            open_by_default: !is_call && !self.rules.iter().any(could_allow),
            reads: Reads::of_all(conditions.flatten()),
            shortlist: Shortlist::of(&rules),
            rules,
            risk_rules,
            reversibility: None,
            price: 0,
            rates: Vec::new(),
            kind: ToolKind::Other,
            layers: Layers {
                credentials: layers.credentials,
                injection: layers.injection,
                ..Layers::default()
            },
            labels: Vec::new(),
            is_sink: false,
        };
        match method {
            Method::CallTool => self.add_what_tools_have(&mut plan, layers),
            Method::ReadResource => plan.labels.clone_from(&self.airlock.resource_labels),
            Method::GetPrompt | Method::Sample | Method::Elicit => {}
        }
        plan
    }

    fn add_what_tools_have(&self, plan: &mut Plan, layers: Layers) {
        let (server, tool) = (&*plan.server, &*plan.name);
        let lists = [
            (
                Reason::Denied,
                "denied_tools",
                &self.denied,
                "The policy denies this tool. Do not retry; use another tool or tell the user.",
            ),
            (
                Reason::ApprovalRequired,
                "approval_required",
                &self.approval,
                "This tool needs a person's approval.",
            ),
            (Reason::Allowed, "allowed_tools", &self.allowed, ""),
        ];
        plan.listed = (lists.into_iter())
            .filter_map(|(reason, source, list, message)| {
                Some(Verdict::new(
                    reason,
                    source,
                    list.find(server, tool)?.written.value.clone(),
                    message,
                ))
            })
            .collect();
        plan.reversibility = self.ladder.as_ref().map(|ladder| match () {
            () if ladder.irreversible.has(server, tool) => Reversibility::Irreversible,
            () if ladder.costly.has(server, tool) => Reversibility::Costly,
            () if ladder.reversible.has(server, tool) => Reversibility::Reversible,
            () => Reversibility::Irreversible,
        });
        plan.price = self
            .prices
            .iter()
            .filter(|(tools, _)| tools.has(server, tool))
            .map(|(_, price)| *price)
            .max()
            .unwrap_or(0);
        plan.rates = (self.rates.iter())
            .filter(|rate| rate.tools.as_ref().is_none_or(|tools| tools.has(server, tool)))
            .cloned()
            .collect();
        let airlock = &self.airlock;
        let sources = [(Label::Untrusted, &airlock.untrusted), (Label::Private, &airlock.private)];
        plan.labels = sources
            .into_iter()
            .filter(|(_, tools)| tools.has(server, tool))
            .map(|(label, _)| label)
            .collect();
        plan.is_sink = airlock.sinks.has(server, tool);
        plan.kind = airlock.kind_of(server, tool);
        plan.layers = layers;
    }
}

impl Plan {
    pub(crate) fn is_tool_call(&self) -> bool {
        self.method == Method::CallTool
    }
}
