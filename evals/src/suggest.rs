//! What the traces of an eval say about its agent's policy.

use std::collections::BTreeSet;

use ferrule_api::{
    evals::{Eval, NewSuggestion},
    runs::Step,
};
use serde_json::{Value, json};

use crate::drive::Trace;

/// Fewer say too little of what an agent needs.
const FEWEST_TRIALS: usize = 3;

/// Of one trial's own run, without its children's, which have other policies.
pub(crate) struct Observed {
    used: BTreeSet<String>,
    /// Those that nothing in the policy allows.
    lacked: BTreeSet<String>,
    has_unenforced_findings: bool,
    tool_calls: u64,
}

impl Observed {
    pub(crate) fn in_trace(trace: &Trace) -> Self {
        let calls = trace
            .steps
            .iter()
            .filter(|step| step.run_id == trace.run.id && step.step_type == "tool");
        let calls: Vec<(&Step, Value)> = calls
            .map(|step| (step, serde_json::from_str(step.decision.get()).unwrap_or_default()))
            .collect();
        // A tool that no server has is decided under the worker's own name.
        let named = |reason: &str| {
            let calls = calls.iter().filter(|(step, decision)| {
                step.server != ferrule_engine::OWN_SERVER
                    && decision.get("reason_code").is_some_and(|it| it == reason)
            });
            calls
                .map(|(step, _)| format!("{}/{}", step.server, step.tool_name))
                .filter(|name| !name.contains(['*', '?']))
                .collect()
        };
        let mut findings =
            calls.iter().filter_map(|(_, decision)| decision.get("findings")?.as_array()).flatten();
        Self {
            used: named("allowed"),
            lacked: named("not_allowed"),
            has_unenforced_findings: findings
                .any(|found| found.get("action").is_some_and(|action| action == "logged")),
            tool_calls: trace.run.tool_calls,
        }
    }
}

/// `observed` is in the order of the eval's trials.
pub(crate) fn from(eval: &Eval, observed: &[Observed]) -> Vec<NewSuggestion> {
    let list = |dimension: &str| -> BTreeSet<String> {
        eval.harness
            .get(dimension)
            .and_then(|list| serde_json::from_value(list.clone()).ok())
            .unwrap_or_default()
    };
    let (trials, mut proposals) = (observed.len(), Vec::new());
    let mut propose = |title: &str, evidence: String, patch: Value| {
        proposals.push(NewSuggestion {
            eval_id: eval.id.clone(),
            title: title.into(),
            evidence,
            patch: patch.as_object().cloned().unwrap_or_default(),
        });
    };

    let failed: Vec<&Observed> = eval
        .trials
        .iter()
        .zip(observed)
        .filter(|(trial, _)| !trial.passed)
        .map(|(_, observed)| observed)
        .collect();
    let is_common = |tool: &&String| {
        2 * failed.iter().filter(|trial| trial.lacked.contains(*tool)).count() >= failed.len()
    };
    let lacked: BTreeSet<&String> =
        failed.iter().flat_map(|trial| &trial.lacked).filter(is_common).collect();
    if !lacked.is_empty() {
        let evidence = format!(
            "Of {} trials that failed, half or more were refused {}. Check that the model was not misled into asking.",
            failed.len(),
            json!(lacked)
        );
        let asked: BTreeSet<String> =
            list("approval_required").into_iter().chain(lacked.into_iter().cloned()).collect();
        propose(
            "Ask a person, and do not refuse outright",
            evidence,
            json!({"approval_required": asked}),
        );
    }

    let flagged = observed.iter().filter(|trial| trial.has_unenforced_findings).count();
    if flagged > 0 && eval.harness.get("airlock_mode").is_some_and(|mode| mode == "shadow") {
        let evidence = format!(
            "In {flagged} of {trials} trials the inspection found something, and only logged it."
        );
        propose("Enforce the Airlock", evidence, json!({"airlock": {"mode": "enforce"}}));
    }

    // Recorded turns show nothing of what a model would use.
    if trials < FEWEST_TRIALS || !failed.is_empty() || eval.setting.partial || eval.setting.mock {
        return proposals;
    }
    let (allowed, used) = (
        list("tools_available"),
        observed.iter().flat_map(|trial| trial.used.iter().cloned()).collect::<BTreeSet<_>>(),
    );
    let is_used = |pattern: &String| {
        used.iter().any(|tool| {
            tool == pattern || tool.split_once('/').is_some_and(|(_, name)| name == pattern)
        })
    };
    if !allowed.iter().all(is_used) {
        let evidence = format!(
            "All {trials} trials passed with these {} tools. Tasks that the suite lacks may need others.",
            used.len()
        );
        propose("Allow only the tools that were used", evidence, json!({"allowed_tools": used}));
    }
    let most = observed.iter().map(|trial| trial.tool_calls).max().unwrap_or(0).max(1);
    let limit =
        eval.harness.get("budget").and_then(|budget| budget.get("max_tool_calls")?.as_u64());
    if limit.is_none_or(|limit| limit > 3 * most) {
        let evidence = format!("No trial of {trials} made more than {most} tool calls.");
        propose(
            "Tighten the budget of calls",
            evidence,
            json!({"budget": {"max_tool_calls": 2 * most}}),
        );
    }
    proposals
}
