//! `ferrule policy replay` and `test`.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Home, Route, Setup, message::parse};

#[test]
fn a_draft_is_compared_with_the_journal_and_a_decision_is_made_again_under_its_own_policy() {
    let mut rig = Setup::new(Route::PLAIN)
        .policy("allowed_tools: [pay]\nbudget: {max_tool_calls: 3}")
        .start();
    for arguments in [
        r#"{"to": "till", "amount": 5}"#,
        r#"{"to": "till", "amount": 500}"#,
        r#"{"to": "ann@example.org", "amount": 5}"#,
    ] {
        rig.allowed("pay", arguments);
    }
    let spent = rig.refused("pay", r#"{"to": "till", "amount": 1}"#, "budget_exceeded");
    rig.edit_policy("allowed_tools: [pay]");
    rig.allowed("pay", r#"{"to": "till", "amount": 2}"#);
    let home = &rig.home;
    home.write("draft.yaml", "allowed_tools: pay\nrules: [{id: large, when: args.amount > 100, effect: approve}, {id: outside, when: 'args.to.endsWith(\".org\")', effect: deny}]");

    let changes: Vec<Value> = home
        .run(&["policy", "replay", "--policy", "draft.yaml", "--json"])
        .ok()
        .lines()
        .map(parse)
        .collect();
    assert_eq!(
        json!(
            changes
                .iter()
                .map(|change| [&change["was"], &change["now"], &change["rule"]])
                .collect::<Vec<_>>()
        ),
        json!([
            ["allow", "approve", "rules: large"],
            ["allow", "undetermined", "rules: outside"],
            ["deny", "allow", "no longer budget: max_tool_calls"]
        ])
    );
    let checked = home.run(&["policy", "replay", "--policy", "draft.yaml", "--check"]);
    assert_eq!(checked.code, Some(1));
    assert!(
        checked.stdout.contains("allow -> approve, 1 call: rules: large")
            && checked
                .stdout
                .ends_with("2 of 5 calls would change, and 1 more are undetermined.\n"),
        "{checked:?}"
    );

    let by_step = home
        .journal()
        .into_iter()
        .find(|record| record["decision"]["effect"] == "deny")
        .unwrap()["id"]
        .take();
    for id in
        [by_step.as_str().unwrap(), &format!("{:.12}", spent["provenance_id"].as_str().unwrap())]
    {
        let again = parse(&home.run(&["policy", "replay", "--decision", id, "--json"]).ok());
        assert_eq!((&again["reproduced"], &again["decision"]), (&json!(true), &spent));
    }
    home.write("export.jsonl", &home.run(&["audit", "export"]).ok());
    assert_eq!(
        home.run(&["policy", "replay", "--policy", "draft.yaml", "--json", "export.jsonl"])
            .ok()
            .lines()
            .count(),
        3
    );

    fs::remove_dir_all(home.state().join("policies")).unwrap();
    let decision = ["policy", "replay", "--decision", by_step.as_str().unwrap()];
    assert!(home.run(&decision).stderr.contains("give its file with --policy"));
    home.write("then.yaml", "budget: {max_tool_calls: 3}\nallowed_tools: pay # as it was");
    assert!(
        home.run(&[&decision[..], &["--policy", "then.yaml"]].concat())
            .ok()
            .contains("Reproduced.")
    );
    assert_eq!(home.run(&["policy", "replay", "--decision", "stp_none"]).code, Some(2));
}

#[test]
fn cases_fail_when_wrong_mistyped_or_absent_and_unreached_rules_are_named() {
    let home = Home::new();
    home.write("p.yaml", "allowed_tools: pay\nrules: [{id: large, when: args.n > 9, effect: deny}, {id: never, when: args.n < 0, effect: deny}]\nrisk_rules: [{id: any, level: low}]");
    let test = |flags: &[&str]| home.run(&[&["policy", "test", "p.yaml"], flags].concat());
    assert_eq!(test(&[]).code, Some(1));
    home.write("p.test.jsonl", "\n// none yet\n");
    assert!(test(&[]).stdout.contains("there are none"));

    home.write("p.test.yaml", "- {tool: pay, arguments: {n: 1}, expect: allow}\n- {tool: pay, arguments: {n: 10}, expect: deny, rule: large, reason_code: rule_denied}");
    assert_eq!(
        parse(&test(&["--json"]).ok()),
        json!({"policy": "p.yaml", "passed": true, "cases": 2, "failures": [], "unreached_rules": ["never"]})
    );
    assert_eq!(test(&["--strict"]).code, Some(1));

    home.write("p.test.jsonl", r#"{"name": "a <b> & \u0001", "tool": "pay", "arguments": {"n": 10}, "expect": "deny", "rule": "never",} // wrong"#);
    assert_eq!(test(&["--junit", "out.xml"]).code, Some(1));
    let xml = fs::read_to_string(home.path("out.xml")).unwrap();
    assert!(
        xml.contains(r#"tests="3" failures="1""#)
            && xml.contains(r#"name="line 1 (a &lt;b&gt; &amp; \u0001)"><failure"#),
        "{xml}"
    );

    home.write("p.test.jsonl", r#"{"tool": "pay", "expect": "deny", "reason": "denied"}"#);
    let mistyped = test(&[]);
    assert!(
        mistyped.code == Some(2)
            && mistyped.stderr.contains("p.test.jsonl, line 1: unknown field `reason`"),
        "{mistyped:?}"
    );
}

#[test]
fn lines_of_calls_read_the_same_however_they_were_saved() {
    let home = Home::new();
    home.write("p.yaml", "allowed_tools: café");
    let clean = "{\"tool\": \"café\"}\n{\"tool\": \"tea\"}\n";
    let simulate = |bytes: &[u8]| {
        fs::write(home.path("calls.jsonl"), bytes).unwrap();
        home.run(&["policy", "simulate", "--policy", "p.yaml", "calls.jsonl", "--json"])
    };
    let effects = |bytes: &[u8]| {
        simulate(bytes).ok().lines().map(|line| parse(line)["effect"].take()).collect::<Vec<_>>()
    };
    for bytes in [
        format!("\u{feff}{clean}\u{feff}").into_bytes(),
        clean.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        clean.replace('\n', "\r\n \r\n").replace('}', ",} /* x */").into_bytes(),
        [b"// caf\xe9\n# caf\xe9\n", clean.as_bytes()].concat(),
    ] {
        assert_eq!(effects(&bytes), ["allow", "deny"]);
    }
    assert!(
        simulate(b"\n{\"tool\": \"caf\xe9\"}")
            .stderr
            .contains("calls.jsonl, line 2: this text is not UTF-8")
    );
}
