use std::sync::Barrier;

use serde_json::json;

use crate::support::{Control, Db, message::text_response, on_each_database, text, wait};

on_each_database!(
    a_verdict_releases_the_held_call,
    an_approval_is_used_once_across_proxies_and_restarts,
    two_approvers_at_once_give_one_verdict
);

const ANSWERED_AT_ONCE: &str =
    "allowed_tools: [echo]\napproval_required: [publish]\napprovals: {hold_seconds: 0}";

fn a_verdict_releases_the_held_call(db: Db) {
    let control = Control::start(db);
    let mut rig =
        control.proxy(&control.bot("allowed_tools: [echo]\napproval_required: [publish]"));
    let token = crate::policy::fake_token();
    let call =
        rig.route.call(1, "publish", &format!(r#"{{"to":"ops@example.com","token":"{token}"}}"#));
    let pending = || wait::for_some("a request", || control.json_lines("approval list").pop());
    rig.client.send(&call);
    let request = pending();
    assert!(
        request["arguments"]["to"] == "ops@example.com" && !request.to_string().contains(&token),
        "{request}"
    );
    assert_eq!(control.admin().get("/v1/runs")["runs"][0]["status"], "waiting_approval");
    control.run(&format!("approval approve {}", text(&request["id"]))).ok();
    rig.answer(&rig.expect(&call), &text_response(1, "done"));

    rig.client.send(&call);
    control.run(&format!("approval reject {} --reason Tomorrow", text(&pending()["id"]))).ok();
    assert!(rig.client.next().contains("rejected this call: Tomorrow"));
    rig.assert_clear();
    control.audited("tool.completed", 2);
    let steps = control.json_lines(&format!("run logs {}", text(&request["run_id"])));
    assert_eq!(
        steps.iter().map(|step| text(&step["status"])).collect::<Vec<_>>(),
        ["skipped", "completed", "skipped", "skipped", "completed"]
    );
    assert_eq!(control.admin().get("/v1/registry/agents/bot/stats")["calls"], 3);
    assert_eq!(
        control.admin().get("/v1/approvals?status=approved")["approvals"][0]["id"],
        request["id"]
    );
    assert_eq!(control.audited("tool.denied", 1)["entries"][0]["resource_id"], "publish");
}

fn an_approval_is_used_once_across_proxies_and_restarts(db: Db) {
    let control = Control::start(db);
    let key = control.bot(ANSWERED_AT_ONCE);
    let mut rigs: Vec<_> = (0..4).map(|_| control.proxy(&key)).collect();
    let id = rigs[0].pending("publish", r#"{"a":1,"b":2}"#);
    assert_eq!(rigs[1].pending("publish", r#"{"b":2,"a":1}"#), id);
    control.run(&format!("approval approve {id}")).ok();
    assert_ne!(rigs[1].pending("publish", r#"{"a":1,"b":3}"#), id);

    control.kill();
    rigs[0].refused("publish", r#"{"a":1,"b":2}"#, "state_unavailable");
    control.revive();
    let reasons: Vec<_> = std::thread::scope(|scope| {
        let tries: Vec<_> = rigs
            .iter_mut()
            .map(|rig| scope.spawn(|| super::attempt(rig, "publish", r#"{"a":1,"b":2}"#)))
            .collect();
        tries.into_iter().map(|it| it.join().unwrap()).collect()
    });
    assert_eq!(reasons.iter().flatten().collect::<Vec<_>>(), ["approval_required"; 3]);
}

fn two_approvers_at_once_give_one_verdict(db: Db) {
    let control = Control::start(db);
    let mut rig = control.proxy(&control.bot(ANSWERED_AT_ONCE));
    let approvers = [true, false].map(|approved| {
        (approved, control.with_key(&control.admin().key(json!({"role": "approver"}))))
    });
    for round in 0..10 {
        let (arguments, together) = (&format!(r#"{{"n":{round}}}"#), &Barrier::new(2));
        let line = &format!("PUT /v1/approvals/{}", rig.pending("publish", arguments));
        let statuses = std::thread::scope(|scope| {
            let verdicts = approvers.each_ref().map(|(approved, api)| {
                scope.spawn(move || {
                    together.wait();
                    api.ask(line, json!({"approved": approved})).0
                })
            });
            verdicts.map(|verdict| verdict.join().unwrap())
        });
        match statuses {
            [200, 409] => rig.allowed("publish", arguments),
            [409, 200] => drop(rig.refused("publish", arguments, "approval_rejected")),
            other => panic!("{other:?}"),
        }
    }
}
