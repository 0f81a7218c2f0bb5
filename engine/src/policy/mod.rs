//! A policy, compiled.

mod file;
mod pattern;

use file::File;
use pattern::Patterns;

use crate::{
    Digest,
    decision::{Call, Decision, Effect, Permit, Reason, Verdict},
    document::{self, Document, Problem},
};

#[derive(Debug)]
pub struct Policy {
    hash: Digest,
    allowed: Patterns,
    approval: Patterns,
    denied: Patterns,
}

impl Policy {
    pub fn compile(document: &Document) -> Result<Self, Problem> {
        let file: File = document.parse()?;
        if let Some(version) = file.version.filter(|version| version.value != 1) {
            let message = format!("this Ferrule does not know version {}", version.value);
            return Err(Problem::error(document::span(version.referenced), message)
                .help("write `version: 1`, or upgrade Ferrule"));
        }
        let nested = &file.allowlist;
        let approval = file.approval_required.iter().chain(&file.approval_required_tools);
        let data = document.parse::<serde_json::Value>()?.to_string();
        Ok(Self {
            hash: Digest::of(&[data.as_bytes()]),
            allowed: Patterns::compile(file.allowed_tools.iter().chain(&nested.allowed_tools))?,
            approval: Patterns::compile(approval.chain(&nested.approval_required))?,
            denied: Patterns::compile(file.denied_tools.iter().chain(&nested.denied_tools))?,
        })
    }

    pub fn hash(&self) -> Digest {
        self.hash
    }

    /// Whether a call to the tool could ever go through, and so whether lists show it.
    pub fn offers(&self, server: &str, tool: &str) -> bool {
        self.verdicts(server, tool).first().is_some_and(|verdict| verdict.effect != Effect::Deny)
    }

    /// Restrictions that name another server, and so do nothing in front of this one.
    pub fn restrictions_for_other_servers(&self, server: &str) -> Vec<&str> {
        let lists = [&self.denied, &self.approval].into_iter();
        lists.flat_map(|list| list.for_other_servers(server)).map(|p| p.written.as_str()).collect()
    }

    pub fn decide(&self, call: &Call<'_>) -> Result<Permit, Box<Decision>> {
        let matched = self.verdicts(call.server, call.tool);
        let (effect, reason, message) = match matched.first().map(|verdict| verdict.effect) {
            Some(Effect::Allow) => (Effect::Allow, Reason::Allowed, ""),
            Some(Effect::Approve) => (
                Effect::Approve,
                Reason::ApprovalRequired,
                "This tool needs a person's approval, so it was not run. Tell the user.",
            ),
            Some(Effect::Deny) => (
                Effect::Deny,
                Reason::Denied,
                "The policy denies this tool. Do not retry; use another tool or tell the user.",
            ),
            None => (
                Effect::Deny,
                Reason::NotAllowed,
                "The policy does not allow this tool. Use one from the tool list or tell the user.",
            ),
        };
        let decision = Decision::new(effect, reason, message.into(), call.hash(), self.hash);
        Permit::from_decision(Decision { matched, ..decision })
    }

    /// Strongest first.
    fn verdicts(&self, server: &str, tool: &str) -> Vec<Verdict> {
        [
            (Effect::Deny, "denied_tools", &self.denied),
            (Effect::Approve, "approval_required", &self.approval),
            (Effect::Allow, "allowed_tools", &self.allowed),
        ]
        .into_iter()
        .filter_map(|(effect, source, list)| {
            Some(Verdict { effect, source, id: list.find(server, tool)?.written.clone() })
        })
        .collect()
    }
}
