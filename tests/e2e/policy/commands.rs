//! `ferrule policy check`, `schema` and `simulate`.

use crate::support::{Home, message::parse};

#[test]
fn check_points_at_an_error_and_warns_of_a_dead_rule() {
    let home = Home::new();
    let typo = home.write("typo.yaml", "allowed_tools: [a]\ndenyed_tools: [b]\n");
    let ran = home.run(&["policy", "check", &typo]);
    assert!(
        ran.code == Some(1) && ran.stderr.contains('^') && ran.stderr.contains("denied_tools"),
        "{ran:?}"
    );
    let report = parse(&home.run(&["policy", "check", "--json", &typo]).stdout);
    assert_eq!(report["problems"][0]["line"], 2);

    let dead =
        home.write("dead.yaml", "denied_tools: [a]\nrules: [{id: r, tools: [a], effect: allow}]");
    let report = parse(&home.run(&["policy", "check", "--json", &dead]).ok());
    assert_eq!(report["problems"][0]["severity"], "warning");
    assert_eq!(home.run(&["policy", "check", "--strict", &dead]).code, Some(1));
    assert_eq!(home.run(&["policy", "check", "missing.yaml"]).code, Some(2));
}

#[test]
fn the_schema_describes_the_keys_and_admits_no_others() {
    let schema = parse(&Home::new().run(&["policy", "schema"]).ok());
    assert_eq!(schema["properties"]["allowed_tools"]["items"]["type"], "string");
    assert_eq!(schema["additionalProperties"], false);
}

#[test]
fn simulate_keeps_runs_apart_stores_nothing_and_names_a_bad_line() {
    let home = Home::new();
    let policy = home.write("policy.yaml", "allowed_tools: [a]\nbudget: {max_tool_calls: 1}");
    let calls =
        ["x", "x", "y"].map(|run| format!("{{\"run\":\"{run}\",\"tool\":\"a\"}}\n")).concat();
    let calls = home.write("calls.jsonl", &(calls + "not json\n"));
    let ran = home.run(&["policy", "simulate", "--policy", &policy, &calls, "--json"]);
    let reasons: Vec<_> = ran.stdout.lines().map(|row| parse(row)["reason_code"].take()).collect();
    assert_eq!(reasons, ["allowed", "budget_exceeded", "allowed"]);
    assert!(ran.code == Some(2) && ran.stderr.contains("line 4"), "{ran:?}");
    assert!(!home.state().exists());
}
