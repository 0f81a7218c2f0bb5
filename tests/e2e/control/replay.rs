//! Learning from control's audit, and deciding its calls again.

use serde_json::json;

use crate::support::{Control, Db, on_each_database, text};

on_each_database!(the_audit_teaches_a_policy_and_its_decisions_are_made_again);

fn the_audit_teaches_a_policy_and_its_decisions_are_made_again(db: Db) {
    let control = Control::start(db);
    let mut rig = control.proxy(&control.bot("allowed_tools: [read_note, erase]\nrules: [{id: late, when: run.tool_calls >= 2, effect: deny}]"));
    rig.allowed("read_note", "{}");
    rig.allowed("erase", "{}");
    let refusal = rig.refused("read_note", r#"{"n": 3}"#, "rule_denied");
    let step = text(&control.audited("tool.denied", 1)["entries"][0]["step_id"]);
    control.apply("allowed_tools: '*'");

    for id in [step, text(&refusal["provenance_id"])] {
        let again = &control.json_lines(&format!("policy replay --decision {id}"))[0];
        assert_eq!((&again["reproduced"], &again["decision"]), (&json!(true), &refusal));
    }
    let learnt = control.run("policy learn --agent bot").ok();
    control.home.write("learnt.yaml", &learnt);
    let changes = control.json_lines("policy replay --policy learnt.yaml");
    assert_eq!(
        json!(changes.iter().map(|change| [&change["tool"], &change["now"]]).collect::<Vec<_>>()),
        json!([["erase", "approve"], ["read_note", "allow"]])
    );

    let viewer = control.with_key(&control.admin().key(json!({"role": "viewer"})));
    let compared = viewer.ok("POST /v1/policies/replay", json!({"source": learnt}));
    assert_eq!(
        (&compared["calls"], &compared["changed"], &compared["groups"][0]["examples"][0]),
        (&json!(3), &json!(2), &changes[0])
    );
    assert_eq!(
        viewer.ok("POST /v1/policies/replay", json!({"source": learnt, "limit": 1}))["calls"],
        1
    );
    assert_eq!(
        viewer.ask("POST /v1/policies/replay", json!({"source": "alowed_tools: []"})).0,
        400
    );

    let stranger = control.with_key(&text(
        &control.admin().ok("POST /v1/tenants", json!({"name": "other"}))["admin_key"],
    ));
    assert_eq!(stranger.ok("POST /v1/policies/replay", json!({"source": learnt}))["calls"], 0);
    assert_eq!(
        stranger.ask("POST /v1/decisions/replay", json!({"decision": refusal["provenance_id"]})).0,
        404
    );
}
