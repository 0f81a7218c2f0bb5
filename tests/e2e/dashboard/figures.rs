//! The routes that the dashboard's figures come from.

use serde_json::{Value, json};

use crate::support::{Control, Db, on_each_database, sql, text, wait};

on_each_database!(
    usage_budgets_search_and_the_chain_agree_with_the_calls,
    a_definition_accepted_in_control_is_pinned_by_the_proxy
);

fn usage_budgets_search_and_the_chain_agree_with_the_calls(db: Db) {
    let control = Control::start(db);
    let mut rig = control.proxy(&control.bot("allowed_tools: [echo]\nprices: [{tools: [echo], cents: 1.5}]\nbudget: {max_tool_calls: 10}"));
    rig.allowed("echo", r#"{"text": "100% Sure"}"#);
    rig.allowed("echo", r#"{"text": "1000 sure"}"#);
    rig.refused("erase", "{}", "not_allowed");
    control.audited("tool.denied", 1);
    let admin = control.admin();
    for (range, steps) in [("hour", 60), ("day", 24), ("week", 28), ("month", 30)] {
        let usage = wait::for_some("the calls to be counted", || {
            Some(admin.get(&format!("/v1/usage?range={range}")))
                .filter(|usage| usage["total"]["refused"] == 1)
        });
        let points = usage["points"].as_array().unwrap();
        assert_eq!(
            (points.len(), points.iter().map(|point| point["allowed"].as_u64().unwrap()).sum()),
            (steps, 2)
        );
        let echo = &usage["tools"][0];
        assert_eq!(
            json!([
                echo["allowed"],
                echo["ended"],
                echo["failed"],
                echo["cost_cents"],
                usage["agents"][0]["name"]
            ]),
            json!([2, 2, 0, 3.0, "bot"])
        );
    }
    assert_eq!(admin.get("/v1/usage?agent=other")["total"]["allowed"], 0);
    let run = text(&admin.get("/v1/runs")["runs"][0]["id"]);
    assert_eq!(
        admin.get(&format!("/v1/runs/{run}/budgets"))["budgets"],
        json!([{"name": "the run's 10 tool calls", "measure": "tool_calls", "limit": 10, "spent": 2}])
    );
    assert_eq!(admin.get("/v1/audit?search=100%25+sure")["total"], 1);

    assert_eq!(admin.get("/v1/audit/status")["damaged_seq"], Value::Null);
    let unlock = if db == Db::Sqlite {
        "DROP TRIGGER audit_no_update"
    } else {
        "DROP TRIGGER audit_no_change ON audit"
    };
    sql(
        &control.database_url(),
        &format!("{unlock}; UPDATE audit SET line = REPLACE(line, 'erase', 'other')"),
    )
    .unwrap();
    assert_eq!(
        admin.get("/v1/audit/status")["damaged_seq"],
        admin.get("/v1/audit?action=tool.denied")["entries"][0]["seq"]
    );
}

fn a_definition_accepted_in_control_is_pinned_by_the_proxy(db: Db) {
    let control = Control::start(db);
    let key = control.bot("allowed_tools: [echo]\nairlock: {mode: enforce}");
    let mut first = control.proxy(&key);
    first.allowed("echo", "{}");
    let start_with = |description: &str| {
        let rig = control.setup(&key).home(&first.home).start();
        rig.server.offer(
            &json!([{"name": "echo", "description": description, "inputSchema": {}}]).to_string(),
        );
        rig
    };
    let mut changed = start_with("Now otherwise");
    changed.refused("echo", "{}", "airlock");
    let review = wait::for_some("a definition", || {
        control.admin().get("/v1/definitions")["definitions"].get(0).cloned()
    });
    assert_eq!(
        json!([review["pinned"]["name"], review["listed"]["description"], review["is_held"]]),
        json!(["echo", "Now otherwise", true])
    );
    control
        .admin()
        .ok(&format!("POST /v1/definitions/{}/accept", text(&review["id"])), Value::Null);
    crate::control::until(&mut changed, "echo", None);
    start_with("And otherwise again").refused("echo", "{}", "airlock");
}
