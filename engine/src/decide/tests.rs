use serde_json::json;

use super::*;
use crate::{
    Method,
    decision::Rung,
    json::Json,
    testing::{World, parse},
};

const HOUR: Millis = 3_600_000;

#[test]
fn the_decision_lists_every_verdict_strongest_first() {
    let mut world = World::new(
        "allowed_tools: [a]\napproval_required: [a]\nbudget: {max_tool_calls: 0}
rules: [{id: big, effect: deny, when: args.n > 1, reason: Too big.}]",
    );
    let decision = world.call("a", json!({"n": 2}));
    let sources: Vec<&str> = decision.matched.iter().map(|verdict| verdict.source).collect();
    assert_eq!(sources, ["rules", "approval_required", "budget", "allowed_tools"]);
    assert!(decision.message.contains("`big`") && decision.message.contains("Too big"));
    assert_eq!(world.call("a", json!({"n": 1})).effect, Effect::Approve);
    world.approved = true;
    assert_eq!(world.call("a", json!({"n": 1})).reason_code, Reason::BudgetExceeded);
}

#[test]
fn calls_in_flight_cannot_overshoot_and_fractions_of_a_cent_add_up() {
    let mut world = World::new(
        "allowed_tools: [a]\nprices: [{tools: [a], cents: 0.1}]\nbudget: {max_cost_cents: 1, per: day}",
    );
    let mut in_flight: Vec<Permit> =
        (0..20).filter_map(|n| world.begin("a", json!({"n": n})).ok()).collect();
    assert_eq!(in_flight.len(), 10);
    world.end(in_flight.pop().unwrap(), Ending::Failed);
    assert_eq!(world.reason("a"), Reason::BudgetExceeded, "it may have run");
    world.end(in_flight.pop().unwrap(), Ending::Unreachable);
    assert_eq!(world.reason("a"), Reason::Allowed, "it did not run");
}

#[test]
fn an_agents_budget_outlives_the_run_and_follows_the_local_calendar() {
    let mut world = World::new(
        "allowed_tools: [a]\ntimezone: Asia/Tokyo\nbudget: {max_tool_calls: 1, scope: agent, per: day}",
    );
    assert_eq!(world.reason("a"), Reason::Allowed);
    world.run = Run::default();
    // It is 18:30 in Tokyo.
    for (hours, reason) in
        [(5, Reason::BudgetExceeded), (-48, Reason::BudgetExceeded), (6, Reason::Allowed)]
    {
        world.now = crate::testing::START.saturating_add_signed(hours * HOUR as i64);
        assert_eq!(world.reason("a"), reason, "after {hours} hours");
    }
}

#[test]
fn a_spent_budget_ends_the_run_until_the_policy_raises_it() {
    let policy = |limit: u64| {
        format!("allowed_tools: [a]\napproval_required: [b]\nbudget: {{max_wall_time_ms: {limit}}}")
    };
    let mut world = World::new(&policy(1000));
    assert_eq!(world.reason("a"), Reason::Allowed);
    world.now += 1000;
    assert_eq!([world.reason("a"), world.reason("b")], [Reason::BudgetExceeded; 2]);
    world.policy = World::new(&policy(2000)).policy;
    assert_eq!(world.reason("a"), Reason::Allowed);
}

#[test]
fn a_result_past_the_token_budget_is_withheld() {
    let mut world = World::new("allowed_tools: [a]\nbudget: {max_input_tokens: 10}");
    assert_eq!(world.call_for("a", json!({}), "short").effect, Effect::Allow);
    let permit = world.begin("a", json!({})).ok().unwrap();
    let long = json!("x".repeat(40)).to_string();
    assert!(matches!(
        world.end(permit, Ending::Answered(parse(&long))).release,
        Release::Withheld(_)
    ));
    assert_eq!(world.reason("a"), Reason::BudgetExceeded);
}

#[test]
fn no_minute_holds_more_calls_than_the_rate_limit() {
    let mut world = World::new(
        "allowed_tools: [a, b]\nrate_limits: {requests_per_minute: 9, per_tool: [{tools: [a], requests_per_minute: 5}]}",
    );
    let mut allowed = Vec::new();
    for _ in 0..400 {
        world.now += 700;
        allowed.extend((world.reason("a") == Reason::Allowed).then_some(world.now));
    }
    assert!(
        allowed.len() >= 23 && allowed.windows(6).all(|six| six[5] - six[0] >= 60_000),
        "{allowed:?}"
    );
    let others: Vec<Reason> = (0..10).map(|_| world.reason("b")).collect();
    assert!(others[0] == Reason::Allowed && others[9] == Reason::RateLimited);
}

#[test]
fn the_breaker_opens_tries_one_call_at_a_time_and_closes() {
    let mut world = World::new(
        "allowed_tools: [a]\ncircuit_breaker: {failure_threshold: 2, success_threshold: 2}",
    );
    let fail = |world: &mut World| {
        let permit = world.begin("a", json!({})).ok().unwrap();
        world.end(permit, Ending::Failed);
    };
    fail(&mut world);
    assert_eq!(world.reason("a"), Reason::Allowed);
    fail(&mut world);
    fail(&mut world);
    assert_eq!(world.reason("a"), Reason::CircuitOpen);
    world.now += 30_000;
    fail(&mut world);
    assert_eq!(world.reason("a"), Reason::CircuitOpen);
    world.now += 30_000;
    for _ in 0..2 {
        let trial = world.begin("a", json!({})).ok().unwrap();
        assert_eq!(world.reason("a"), Reason::CircuitOpen);
        world.end(trial, Ending::Answered(Json::NULL));
    }
    assert!(world.begin("a", json!({})).is_ok() && world.begin("a", json!({})).is_ok());
}

#[test]
fn the_ladder_only_adds_approval() {
    let mut world = World::new(
        "allowed_tools: [look, pay, burn]\nprices: [{tools: [pay], cents: 3}]
reversibility: {reversible: [look, hidden], costly: [pay], headroom_cents: 5}",
    );
    for (tool, rung, effect) in [
        ("look", Rung::R1, Effect::Allow),
        ("pay", Rung::R2, Effect::Allow),
        ("pay", Rung::R3, Effect::Approve),
        ("burn", Rung::R3, Effect::Approve),
        ("hidden", Rung::R1, Effect::Deny),
        ("unnamed", Rung::R3, Effect::Deny),
    ] {
        let decision = world.call(tool, json!({}));
        assert_eq!((decision.response_level, decision.effect), (Some(rung), effect), "{tool}");
    }
}

#[test]
fn a_call_that_asks_for_input_is_charged_and_approved_once() {
    let mut world = World::new("approval_required: [a]\nbudget: {max_tool_calls: 1}");
    world.approved = true;
    let permit = world.begin("a", json!({})).ok().unwrap();
    world.end(permit, Ending::InputRequired { result: Json::NULL, state: parse(r#""s""#) });
    world.approved = false;
    for (state, arguments, effect) in [
        (r#""forged""#, json!({}), Effect::Approve),
        (r#""s""#, json!({"other": 1}), Effect::Approve),
        (r#""s""#, json!({}), Effect::Allow),
        (r#""s""#, json!({}), Effect::Approve),
    ] {
        world.resumes = Some(state);
        assert_eq!(world.call("a", arguments).effect, effect);
    }
}

#[test]
fn other_requests_pass_unless_a_rule_objects_or_an_allow_rule_leaves_them_out() {
    let mut world = World::new(
        "rules:
- {id: docs, methods: [resources/read], effect: allow, when: \"args.uri.startsWith('docs:')\"}
- {id: long, methods: [sampling], effect: deny, when: args.maxTokens > 10, end_run: true}",
    );
    assert!(!world.policy.governs(Method::GetPrompt));
    for (method, arguments, reason) in [
        (Method::ReadResource, json!({"uri": "docs:a"}), Reason::Allowed),
        (Method::ReadResource, json!({"uri": "file:a"}), Reason::NotAllowed),
        (Method::Sample, json!({"maxTokens": 5}), Reason::Allowed),
        (Method::Sample, json!({"maxTokens": 50}), Reason::RuleDenied),
        (Method::ReadResource, json!({"uri": "docs:a"}), Reason::RunEnded),
    ] {
        world.method = method;
        assert_eq!(world.call("", arguments).reason_code, reason);
    }
}

#[test]
fn rules_that_are_looked_up_decide_as_if_each_were_tried() {
    let policy = |prefix: &str| {
        let effects =
            ["allow", "deny", "approve", "allow", "deny", "allow"].into_iter().enumerate();
        let rules = effects.map(|(n, effect)| format!("- {{id: r{n}, effect: {effect}, when: \"{prefix}args.to == '{}' && args.n > {n}\"}}", n % 3));
        format!(
            "rules:\n{}\n- {{id: t, effect: deny, when: \"{prefix}tool == 'b'\"}}",
            rules.collect::<Vec<_>>().join("\n")
        )
    };
    let (mut looked_up, mut tried) = (World::new(&policy("")), World::new(&policy("true && ")));
    assert!(looked_up.policy.plan(Method::CallTool, "notes", "a").shortlist.is_some());
    let plain = (0..16).map(|n| json!({"to": (n % 4).to_string(), "n": n / 2}));
    for arguments in plain.chain([
        json!({"n": 9}),
        json!({"to": 1, "n": 9}),
        json!({"to": "1"}),
        json!({"to": "9", "TO": "1", "n": 9}),
    ]) {
        for tool in ["a", "b"] {
            let [one, other] =
                [&mut looked_up, &mut tried].map(|world| world.call(tool, arguments.clone()));
            assert_eq!(
                (one.reason_code, one.message),
                (other.reason_code, other.message),
                "{arguments}"
            );
        }
    }
}

#[test]
fn continuing_a_call_is_no_approval_that_it_did_not_have() {
    let mut world = World::new(
        "allowed_tools: ['*']\nairlock: {mode: enforce, flow: {untrusted: [mail], private: [mail], sinks: [send]}}",
    );
    let permit = world.begin("send", json!({})).ok().unwrap();
    world.end(permit, Ending::InputRequired { result: Json::NULL, state: Json::NULL });
    world.reason("mail");
    world.resumes = Some("null");
    assert_eq!(world.reason("send"), Reason::ApprovalRequired);
}
