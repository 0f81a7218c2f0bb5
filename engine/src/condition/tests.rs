use serde_json::{Value, json};

use crate::{
    Reason,
    json::quote,
    testing::{World, compile},
};

fn policy(when: &str) -> String {
    format!("timezone: Asia/Tokyo\nrules: [{{id: r, effect: allow, when: {}}}]", quote(when))
}

/// `Err` has the message of a rule that could not be evaluated.
fn holds(when: &str, arguments: Value) -> Result<bool, String> {
    let decision = World::new(&policy(when)).call("pay", arguments);
    match decision.reason_code {
        Reason::RuleError => Err(decision.message),
        reason => Ok(reason == Reason::Allowed),
    }
}

#[test]
fn integers_and_decimals_compare_and_large_ones_are_not_rounded() {
    for (when, amount, expected) in [
        ("args.n > 100", json!(100.5), true),
        ("args.n > 100", json!(100.0), false),
        ("args.n <= 99.5", json!(99), true),
        ("args.n == 100", json!(100.0), true),
        ("args.n in [1, 2]", json!(2.0), true),
        ("args.n > 100", json!(u64::MAX), true),
        ("args.n == 9007199254740992", json!(9007199254740993_i64), false),
    ] {
        assert_eq!(holds(when, json!({"n": amount})), Ok(expected), "{when} for {amount}");
    }
}

#[test]
fn a_condition_sees_the_call_the_run_and_the_local_time() {
    for when in [
        "tool == 'pay' && server == 'notes' && agent == 'tester' && method == 'tools/call'",
        "run.tool_calls == 0 && run.cost_cents == 0 && !('private' in run.labels)",
        "time.hour == 18 && time.minute == 30 && time.weekday == 7 && time.date == '2026-12-20'",
        "args.to.all(one, one.name.lowerAscii().matches('^a+$')) && size(args) == 1",
        "args['to'][0].name == 'Aa' && 'to' in args && !has(args.cc) && args.?cc.orValue(1) == 1",
    ] {
        assert_eq!(holds(when, json!({"to": [{"name": "Aa"}]})), Ok(true), "{when}");
    }
}

#[test]
fn a_rule_that_errors_refuses_and_says_why_without_the_values() {
    for (when, arguments, why) in [
        ("args.amount > 100", json!({}), "reads `amount`, which is not there"),
        ("args.amount > 100", json!({"amount": "hush"}), "does not apply to (string, int)"),
        ("int(args.amount) > 100", json!({"amount": "hush"}), "`int` cannot take"),
        ("args.amount", json!({"amount": "hush"}), "not true or false"),
        ("!has(args.force)", json!({"FORCE": true}), "only in letter case"),
        ("args.a.b == 1", json!({"a": {"b": 1, "B": 2}}), "only in letter case"),
    ] {
        let message = holds(when, arguments).unwrap_err();
        assert!(
            message.contains("`r`") && message.contains(why) && !message.contains("hush"),
            "{when}: {message}"
        );
    }
}

#[test]
fn helpers_see_through_spelling_and_fail_where_they_would_guess() {
    for (when, text, expected) in [
        ("inFolder(args.x, '/work')", "/work/a/../b", Some(true)),
        ("args.x.inFolder('/work/')", "//work/.", Some(true)),
        ("inFolder(args.x, '/work')", "/work/../etc/passwd", Some(false)),
        ("inFolder(args.x, '/work')", "/workshop/a", Some(false)),
        ("inFolder(args.x, 'src')", "src/../../src/a", Some(false)),
        ("inFolder(args.x, '.')", "a/../../b", Some(false)),
        ("inFolder(args.x, '/work')", "work/a", None),
        ("inFolder(args.x, '/work')", "/work/a\\..\\..\\etc", None),
        ("inFolder(args.x, '.')", "~/.ssh", None),
        ("urlHost(args.x) == 'a.example'", "HTTPS://A.example.:8443/x", Some(true)),
        ("urlHost(args.x) == 'a.example'", "https://a.example@b.example/", Some(false)),
        ("urlHost(args.x) == 'a.example'", "https://a.example\\@b.example/", None),
        ("inDomain(args.x, 'a.example')", "https://api.a.example/", Some(true)),
        ("inDomain(args.x, 'a.example')", "https://nota.example/", Some(false)),
        ("inCidr(args.x, '10.0.0.0/8')", "http://0xa000001/", Some(true)),
        ("inCidr(args.x, '10.0.0.0/8')", "::ffff:10.1.2.3", Some(true)),
        ("inCidr(args.x, '10.0.0.0/8')", "192.0.2.1", Some(false)),
    ] {
        assert_eq!(holds(when, json!({"x": text})).ok(), expected, "{when} for {text}");
    }
}

#[test]
fn mistakes_show_when_loading_and_point_at_their_place() {
    for (when, at, why) in [
        ("amount > 100", "amount", "unknown variable"),
        ("run.calls > 1", "calls", "no field"),
        ("args.p.startswith('/')", "startswith", "unknown function"),
        ("args.p.matches('(')", "matches", "regular expression"),
        ("inCidr(args.p, '10.0.0/8')", "inCidr", "write a range"),
        ("args.a = 1", "=", "does not parse"),
    ] {
        let source = policy(when);
        let problem = compile(&source).err().expect(when);
        assert!(problem.message.contains(why), "{when}: {problem:?}");
        assert_eq!(source.get(problem.span), Some(at), "{when}");
    }
    for when in
        ["1 + 1".to_owned(), "(".repeat(4000), "!".repeat(8000), "1+".repeat(4000) + "1 > 0"]
    {
        assert!(compile(&policy(&when)).is_err());
    }
}
