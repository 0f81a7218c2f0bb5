//! The engine against an evaluator that shares no code with it and is too plain to be wrong.

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::{
    Effect,
    testing::{World, seeded},
};

const TOOLS: [&str; 4] = ["read_a", "read_b", "write_a", "zap"];
const PATTERNS: [&str; 8] =
    ["read_a", "write_a", "read_*", "*_a", "za?", "*", "notes/read_b", "other/*"];

#[derive(Clone, Debug)]
struct Rule {
    tools: Option<Vec<&'static str>>,
    /// `args.n > limit`, which fails for a call without `n`.
    over: Option<i64>,
    effect: &'static str,
}

#[derive(Clone, Debug)]
struct Model {
    lists: [Vec<&'static str>; 3],
    rules: Vec<Rule>,
    first_match: bool,
    risky: Vec<&'static str>,
    max_calls: u64,
}

type Attempt = (&'static str, Option<i64>, bool);

fn names(patterns: &[&str], tool: &str) -> bool {
    patterns.iter().any(|pattern| match *pattern {
        "read_*" => tool.starts_with("read_"),
        "*_a" => tool.ends_with("_a"),
        "za?" => tool == "zap",
        "*" => true,
        "notes/read_b" => tool == "read_b",
        name => name == tool,
    })
}

impl Model {
    fn text(&self) -> String {
        let rule = |(id, rule): (usize, &Rule)| {
            let mut written = json!({"id": format!("r{id}"), "effect": rule.effect});
            rule.tools.iter().for_each(|tools| written["tools"] = json!(tools));
            rule.over.iter().for_each(|limit| written["when"] = json!(format!("args.n > {limit}")));
            written
        };
        json!({
            "allowed_tools": self.lists[0], "approval_required": self.lists[1], "denied_tools": self.lists[2],
            "match": if self.first_match { "first" } else { "all" },
            "rules": self.rules.iter().enumerate().map(rule).collect::<Value>(),
            "risk_rules": [{"id": "risk", "tools": self.risky, "level": "high"}],
            "budget": {"max_tool_calls": self.max_calls},
        })
        .to_string()
    }

    fn expected(&self, attempts: &[Attempt]) -> Vec<Effect> {
        let (mut calls, mut ended) = (0, false);
        let decide = |&(tool, n, approved): &Attempt| {
            let lists = ["allow", "approve", "deny"].into_iter().zip(&self.lists);
            let mut said: Vec<&str> =
                lists.filter(|(_, list)| names(list, tool)).map(|(effect, _)| effect).collect();
            let applying = self
                .rules
                .iter()
                .filter(|rule| rule.tools.as_ref().is_none_or(|tools| names(tools, tool)));
            let verdicts = applying.filter_map(|rule| match (rule.over, n) {
                (Some(_), None) => Some("deny"),
                (Some(limit), Some(n)) if n <= limit => None,
                _ => Some(rule.effect),
            });
            said.extend(verdicts.take(if self.first_match { 1 } else { usize::MAX }));
            if said.is_empty() || said.contains(&"deny") || ended {
                Effect::Deny
            } else if !approved && (said.contains(&"approve") || names(&self.risky, tool)) {
                Effect::Approve
            } else if calls == self.max_calls {
                ended = true;
                Effect::Deny
            } else {
                calls += 1;
                Effect::Allow
            }
        };
        attempts.iter().map(decide).collect()
    }

    fn actual(&self, attempts: &[Attempt]) -> Vec<Effect> {
        let mut world = World::new(&self.text());
        let decide = |&(tool, n, approved): &Attempt| {
            world.approved = approved;
            let effect = world.call(tool, n.map_or(json!({}), |n| json!({"n": n}))).effect;
            assert!(
                effect == Effect::Deny || world.policy.offers("notes", tool),
                "{tool} runs but is not listed"
            );
            effect
        };
        attempts.iter().map(decide).collect()
    }
}

fn patterns(most: usize) -> impl Strategy<Value = Vec<&'static str>> {
    prop::sample::subsequence(PATTERNS.to_vec(), 0..=most)
}

fn rules() -> impl Strategy<Value = Rule> {
    let effect = prop::sample::select(vec!["allow", "allow", "approve", "deny"]);
    (prop::option::of(patterns(2)), prop::option::of(0..4_i64), effect)
        .prop_map(|(tools, over, effect)| Rule { tools, over, effect })
}

fn models() -> impl Strategy<Value = Model> {
    (
        patterns(3),
        patterns(1),
        patterns(1),
        prop::collection::vec(rules(), 0..4),
        any::<bool>(),
        patterns(1),
        0..8_u64,
    )
        .prop_map(|(allowed, approval, denied, rules, first_match, risky, max_calls)| Model {
            lists: [allowed, approval, denied],
            rules,
            first_match,
            risky,
            max_calls,
        })
}

fn attempts() -> impl Strategy<Value = Vec<Attempt>> {
    prop::collection::vec(
        (
            prop::sample::select(TOOLS.to_vec()),
            prop::option::weighted(0.9, 0..5_i64),
            any::<bool>(),
        ),
        1..12,
    )
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_engine_agrees_with_the_reference(model in models(), attempts in attempts()) {
        prop_assert_eq!(model.actual(&attempts), model.expected(&attempts));
    }

    #[test]
    fn adding_a_denial_never_allows_more(
        model in models(),
        attempts in attempts(),
        denial in rules(),
        place in any::<prop::sample::Index>(),
        listed in patterns(1),
    ) {
        // With calls to spare, since one that is denied leaves budget for another.
        let before = Model { max_calls: 100, ..model };
        let mut after = before.clone();
        after.rules.insert(place.index(after.rules.len() + 1), Rule { effect: "deny", ..denial });
        after.lists[2].extend(listed);
        for (before, after) in before.actual(&attempts).into_iter().zip(after.actual(&attempts)) {
            prop_assert!(after == before || after == Effect::Deny);
        }
    }
}
