//! What another policy would have made of the same calls.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Past, Simulation, past::asked_for};
use crate::{Decision, Effect, Policy, Reason, decision::Verdict, policy::Matching, redact, text};

const MAX_GROUPS: usize = 500;
const SHOWN_BYTES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Allow,
    Approve,
    Deny,
    /// It hangs on something that redaction or the limit of a record's size has hidden.
    Undetermined,
}

/// A call, with what was decided and what would be.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Change {
    /// Its step.
    pub id: Option<String>,
    pub time: Option<Timestamp>,
    pub run: String,
    pub server: String,
    pub tool: String,
    /// Their start, as text.
    pub arguments: String,
    pub was: Outcome,
    pub now: Outcome,
    /// The part of the policy that makes the difference, such as `rules: small-refunds-only`.
    pub rule: String,
    pub message: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Group {
    pub rule: String,
    pub was: Outcome,
    pub now: Outcome,
    pub count: u64,
    pub examples: Vec<Change>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Comparison {
    pub calls: u64,
    pub changed: u64,
    pub undetermined: u64,
    /// The largest first.
    pub groups: Vec<Group>,
}

/// One past decision, made again under the policy of its time.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Rederived {
    pub reproduced: bool,
    #[serde(flatten)]
    pub call: Change,
    /// The decision as it comes out now.
    pub decision: serde_json::Value,
}

impl From<Effect> for Outcome {
    fn from(effect: Effect) -> Self {
        match effect {
            Effect::Allow => Self::Allow,
            Effect::Approve => Self::Approve,
            Effect::Deny => Self::Deny,
        }
    }
}

impl Simulation {
    /// Returns the call if its outcome would be another, and counts it either way.
    pub fn compare(
        &mut self,
        draft: &Policy,
        past: &Past<'_>,
        so_far: &mut Comparison,
        examples: usize,
    ) -> Option<Change> {
        if past.is_beyond_policy() {
            return None;
        }
        so_far.calls += 1;
        let decision = self.decide(draft, past);
        // The same policy saw then what is hidden now.
        let doubt = doubt(draft, &decision);
        let is_same = doubt.map_or(asked_for(decision.reason_code) == past.effect(), |_| {
            past.policy_hash() == Some(draft.hash())
        });
        (!is_same)
            .then(|| Change::of(past, &decision, doubt))
            .inspect(|change| so_far.add(change, examples))
    }

    /// The calls before it must have been decided first, each under its own policy.
    pub fn rederive(&mut self, policy: &Policy, past: &Past<'_>) -> Rederived {
        let mut decision = self.decide(policy, past);
        // The record's hash is of the arguments as they came.
        if let Some(request) = past.recorded.as_ref().and_then(|recorded| recorded.request_hash()) {
            decision.provenance_id =
                Decision::new(decision.reason_code, String::new(), request, decision.policy_hash)
                    .provenance_id;
            decision.request_hash = request;
        }
        let call = Change::of(past, &decision, doubt(policy, &decision));
        let has_same_reason = call.was != Outcome::Deny
            || past
                .recorded
                .as_ref()
                .is_some_and(|recorded| recorded.reason == decision.reason_code);
        Rederived {
            reproduced: call.was == call.now && has_same_reason,
            call,
            decision: serde_json::json!(decision),
        }
    }
}

/// A verdict that is not known, and that would change the outcome.
fn doubt<'a>(policy: &Policy, decision: &'a Decision) -> Option<&'a Verdict> {
    let by_a_rule = decision.matched.first().is_some_and(|verdict| verdict.source == "rules");
    decision.unsure.iter().find(|unsure| match (asked_for(decision.reason_code), unsure.effect) {
        (now, could) if now == could => false,
        (Effect::Allow, _) | (Effect::Approve, Effect::Deny) => true,
        _ => {
            decision.reason_code == Reason::NotAllowed
                || (policy.matching == Matching::First && by_a_rule && unsure.source == "rules")
        }
    })
}

impl Change {
    fn of(past: &Past<'_>, decision: &Decision, doubt: Option<&Verdict>) -> Self {
        let (was, effect) = (past.effect(), asked_for(decision.reason_code));
        let tool = match past.method.filter(|_| past.tool.is_empty()) {
            Some(method) => method.name().into(),
            None => redact::text(text::prefix(&past.tool, SHOWN_BYTES)).into_owned(),
        };
        let deciding = doubt.or(decision.matched.iter().find(|verdict| verdict.effect == effect));
        let former = past
            .recorded
            .as_ref()
            .and_then(|recorded| recorded.deciding())
            .filter(|_| doubt.is_none() && effect == Effect::Allow && was != effect);
        let rule = match (former, deciding) {
            (Some((source, id)), _) => format!("no longer {source}: {id}"),
            (None, Some(verdict)) => format!("{}: {}", verdict.source, verdict.id),
            (None, None) if effect == Effect::Allow => format!("nothing restricts {tool}"),
            (None, None) => format!("nothing allows {tool}"),
        };
        Self {
            id: past.id(),
            time: past
                .time
                .and_then(|time| Timestamp::from_millisecond(time.try_into().ok()?).ok()),
            run: past.run.to_string(),
            server: past.server.to_string(),
            tool,
            arguments: redact::arguments(past.arguments, SHOWN_BYTES).get().into(),
            was: was.into(),
            now: doubt.map_or(effect.into(), |_| Outcome::Undetermined),
            rule,
            message: deciding.map_or(&decision.message, |verdict| &verdict.message).clone(),
        }
    }
}

impl Comparison {
    fn add(&mut self, change: &Change, examples: usize) {
        *if change.now == Outcome::Undetermined {
            &mut self.undetermined
        } else {
            &mut self.changed
        } += 1;
        let place_of = |groups: &[Group], rule: &str| {
            groups.iter().position(|group| {
                (group.was, group.now, &*group.rule) == (change.was, change.now, rule)
            })
        };
        let is_full =
            self.groups.len() >= MAX_GROUPS && place_of(&self.groups, &change.rule).is_none();
        let rule = if is_full { "other rules" } else { &change.rule };
        let mut place = place_of(&self.groups, rule).unwrap_or_else(|| {
            self.groups.push(Group {
                rule: rule.into(),
                was: change.was,
                now: change.now,
                count: 0,
                examples: Vec::new(),
            });
            self.groups.len() - 1
        });
        let Some(group) = self.groups.get_mut(place) else { return };
        group.count += 1;
        group.examples.extend((group.examples.len() < examples).then(|| change.clone()));
        let count = group.count;
        while place > 0 && self.groups.get(place - 1).is_some_and(|before| before.count < count) {
            self.groups.swap(place - 1, place);
            place -= 1;
        }
    }
}
