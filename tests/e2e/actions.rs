//! Actions, at control on each database, and at a proxy that takes its policy from control.

use serde_json::{Value, json};

use crate::support::{Api, Control, Db, Home, Process, message, run, text, wait};

const POLICY: &str = r#"
allowed_tools: [echo, refund, fetch]
approval_required: [publish]
rules:
  - {id: small, tools: [refund], when: args.amount > 100, effect: deny}
  - {id: no-drops, when: 'operation == "drop" && context.?env.orValue("prod") == "prod"', effect: deny}
profiles:
  careful:
    allowed_tools: [echo, erase]
    rules: [{id: short, tools: [echo], when: size(args) > 1, effect: approve}]
airlock: {mode: enforce, credentials: {results: redact}}
"#;

struct Host {
    control: Control,
    key: String,
    gate: Api,
    _proxy: Option<Process>,
}

macro_rules! at_each_host {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use super::{Db, Host};
            #[test]
            fn sqlite() {
                super::$name(&|policy| Host::start(Db::Sqlite, false, policy));
            }
            #[test]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            fn postgres() {
                super::$name(&|policy| Host::start(Db::Postgres, false, policy));
            }
            #[test]
            fn proxy() {
                super::$name(&|policy| Host::start(Db::Sqlite, true, policy));
            }
        }
    )*};
}

at_each_host!(
    a_call_gets_the_same_decision_every_way,
    one_of_twenty_starts_succeeds,
    operation_context_and_profile_narrow,
    a_start_heeds_what_has_changed,
    a_start_is_not_counted_against_itself_and_does_not_outlast_its_run,
    a_budget_is_shared_with_mcp_and_results_are_inspected,
);

fn listen(command: &mut std::process::Command) -> (Process, Api) {
    let process = Process::start(command.args(["--listen", "127.0.0.1:0"]));
    let api = Api::of_proxy(process.address_after("listening on"));
    (process, api)
}

impl Host {
    fn start(db: Db, is_proxy: bool, policy: &str) -> Self {
        let control = Control::start(db);
        let key = control.bot(policy);
        let (proxy, gate) = is_proxy
            .then(|| {
                listen(
                    control
                        .command()
                        .env("FERRULE_API_KEY", &key)
                        .args(["proxy", "--agent", "bot"]),
                )
            })
            .unzip();
        Self { gate: gate.unwrap_or_else(|| control.with_key(&key)), control, key, _proxy: proxy }
    }

    fn submit(&self, request: Value) -> Value {
        self.gate.ok("POST /v1/actions", request)
    }

    fn step(&self, action: &Value, step: &str, body: Value) -> (u16, Value) {
        self.gate.ask(&format!("POST {}/{step}", path(action)), body)
    }

    fn verdict(&self, action: &Value, verdict: Value) {
        let admin = self.control.admin();
        wait::until("control to have the action", || {
            admin.ask(&format!("GET {}", path(action)), Value::Null).0 == 200
        });
        admin.ok(&format!("POST {}/approval", path(action)), verdict);
    }

    fn await_decision(&self, request: Value, reason: &str) {
        wait::until(reason, || {
            self.gate.ok("POST /v1/gate/decide", request.clone())["reason_code"] == reason
        });
    }
}

fn path(action: &Value) -> String {
    format!("/v1/actions/{}", text(&action["id"]))
}

fn a_call_gets_the_same_decision_every_way(start: &dyn Fn(&str) -> Host) {
    let host = start(POLICY);
    let (control, params) = (&host.control, json!({"amount": 500, "to": "x"}));
    let mut rig = control.proxy(&host.key);
    rig.refused("refund", &params.to_string(), "rule_denied");
    let over_mcp = &control.audited("tool.denied", 1)["entries"][0]["details"];
    let request = json!({"server": over_mcp["server"], "tool": "refund", "params": params});
    let decided = host.gate.ok("POST /v1/gate/decide", request.clone());
    assert_eq!(decided["outcome"], "HALT");
    control.home.write(
        "calls.jsonl",
        &json!({"server": over_mcp["server"], "tool": "refund", "arguments": params}).to_string(),
    );
    let simulated = &control.json_lines("policy simulate --policy bot.yaml calls.jsonl")[0];
    let action = host.submit(request);
    for field in ["reason_code", "matched", "request_hash", "policy_hash", "provenance_id"] {
        for other in [&over_mcp["decision"], simulated, &action] {
            assert_eq!(decided[field], other[field], "{field}");
        }
        assert!(!decided[field].is_null());
    }
    // The dry decision left no record.
    control.audited("tool.denied", 2);
    assert_eq!(host.step(&action, "start", Value::Null).0, 409);
}

fn one_of_twenty_starts_succeeds(start: &dyn Fn(&str) -> Host) {
    let host = start(POLICY);
    let request = json!({"tool": "publish", "operation": "post", "params": {"text": "hello"}, "context": {"user": "u7"}});
    let (action, twin) = (host.submit(request.clone()), host.submit(request));
    assert_eq!(
        (&action["status"], &action["outcome"]),
        (&json!("pending_approval"), &json!("ABSTAIN"))
    );
    assert_eq!(action["approval_token"], twin["approval_token"]);
    assert_eq!(host.step(&action, "start", Value::Null).0, 409);
    assert!([403, 404].contains(&host.step(&action, "approval", json!({"approve": true})).0));

    let admin = host.control.admin();
    let page = admin
        .open(&format!("GET /approvals/{}", text(&action["approval_token"])), "")
        .message()
        .unwrap();
    assert!(["publish", "post", "hello", "u7"].iter().all(|shown| page.contains(shown)), "{page}");
    host.verdict(
        &action,
        json!({"approve": true, "token": action["approval_token"], "version": 1}),
    );
    assert_eq!(host.gate.get(&format!("{}?wait_seconds=10", path(&action)))["status"], "approved");
    for wrong in [json!({"params": {"text": "other"}}), json!({"version": 1})] {
        assert_eq!(host.step(&action, "start", wrong).0, 409);
    }
    assert_eq!(host.step(&action, "result", json!({"success": true})).0, 409);

    let mut statuses: Vec<u16> = std::thread::scope(|scope| {
        let (gate, line) = (&host.gate, format!("POST {}/start", path(&action)));
        let starts: Vec<_> = (0..20)
            .map(|_| line.clone())
            .map(|line| scope.spawn(move || gate.ask(&line, Value::Null).0))
            .collect();
        starts.into_iter().map(|start| start.join().unwrap()).collect()
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [&[200][..], &[409; 19]].concat());
    // The approval is used, so its twin has to ask again.
    assert_eq!(host.step(&twin, "start", Value::Null).0, 409);
    assert_ne!(host.gate.get(&path(&twin))["approval_token"], action["approval_token"]);

    let (_, ended) = host.step(&action, "result", json!({"success": true, "result": "sent"}));
    assert_eq!(ended["status"], "succeeded");
    assert_eq!(host.step(&action, "result", json!({"success": false})).0, 409);
    host.control.audited("action.succeeded", 1);
    let events = admin.get(&format!("{}/events", path(&action)));
    let events: Vec<_> = events["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(|event| text(&event["event_type"]))
        .collect();
    assert_eq!(events, ["created", "decision_made", "approved", "started", "succeeded"]);
    assert_eq!(
        admin.get("/v1/actions?status=succeeded&agent_id=bot")["actions"][0]["id"],
        action["id"]
    );
    let run = admin.open(&format!("GET /runs/{}", text(&ended["run_id"])), "").message().unwrap();
    assert!(run.contains(&text(&ended["step_id"])) && run.contains("u7"), "{run}");
    for step in [&action["step_id"], &ended["step_id"]] {
        let again =
            &host.control.json_lines(&format!("policy replay --decision {}", text(step)))[0];
        assert_eq!(
            (&again["reproduced"], &again["decision"]["provenance_id"]),
            (&json!(true), &action["provenance_id"])
        );
    }
    host.control.run("audit verify").ok();
}

fn operation_context_and_profile_narrow(start: &dyn Fn(&str) -> Host) {
    let host = start(POLICY);
    let mut last = Value::Null;
    for (request, reason) in [
        (json!({"tool": "echo", "operation": "drop", "context": {"env": "test"}}), "allowed"),
        (json!({"tool": "echo", "operation": "drop"}), "rule_denied"),
        (json!({"tool": "echo", "profile": "careful"}), "allowed"),
        (
            json!({"tool": "echo", "profile": "careful", "params": {"a": 1, "b": 2}}),
            "approval_required",
        ),
        (json!({"tool": "erase", "profile": "careful"}), "not_allowed"),
        (json!({"tool": "echo", "profile": "carful"}), "not_allowed"),
        (json!({"tool": "fetch", "profile": "careful"}), "not_allowed"),
    ] {
        last = host.submit(request.clone());
        assert_eq!(last["reason_code"], reason, "{request}");
    }
    assert_ne!(
        last["profile_hash"],
        host.gate.ok("POST /v1/gate/decide", json!({"tool": "echo"}))["profile_hash"]
    );
    host.control.audited("action.created", 7);
    host.control.run(&format!("policy replay --decision {}", text(&last["step_id"]))).ok();
    for bad in [
        json!({"tool": ""}),
        json!({"tool": "echo", "params": [1]}),
        json!({"tool": "echo", "parms": {}}),
        json!({"tool": "echo", "context": {"a": "x".repeat(3000)}}),
    ] {
        assert_eq!(host.gate.ask("POST /v1/actions", bad.clone()).0, 400, "{bad}");
    }
    assert_eq!(
        host.gate
            .open("POST /v1/actions", r#"{"tool": "echo", "params": {"a": 1, "a": 2}}"#)
            .status,
        400
    );
    assert_eq!(
        host.gate.ask("POST /v1/actions", json!({"tool": "echo", "agent_id": "other"})).0,
        403
    );
}

fn a_start_heeds_what_has_changed(start: &dyn Fn(&str) -> Host) {
    let host = start(POLICY);
    let [echo, fetch, later, publish] =
        ["echo", "fetch", "fetch", "publish"].map(|tool| host.submit(json!({"tool": tool})));
    host.verdict(&publish, json!({"approve": false, "reason": "Not today"}));
    assert!(
        text(&host.gate.get(&format!("{}?wait_seconds=10", path(&publish)))["reason"])
            .contains("Not today")
    );
    assert_eq!(host.submit(json!({"tool": "publish"}))["reason_code"], "approval_rejected");

    host.control.apply(
        "allowed_tools: [fetch]\napproval_required: [slow]\napprovals: {expires_seconds: 1}",
    );
    host.await_decision(json!({"tool": "echo"}), "not_allowed");
    assert_eq!(
        (host.step(&echo, "start", json!({})).0, host.step(&fetch, "start", json!({})).0),
        (409, 200)
    );
    assert_eq!(host.gate.get(&path(&echo))["status"], "denied");
    let slow = host.submit(json!({"tool": "slow"}));
    assert_eq!(
        host.gate.get(&format!("{}?wait_seconds=10", path(&slow)))["reason_code"],
        "approval_expired"
    );

    host.control.run("agent pause bot").ok();
    host.await_decision(json!({"tool": "fetch"}), "agent_paused");
    assert_eq!(host.step(&later, "start", json!({})).0, 409);
}

fn a_start_is_not_counted_against_itself_and_does_not_outlast_its_run(
    start: &dyn Fn(&str) -> Host,
) {
    let policy = |more: &str| {
        format!(
            "allowed_tools: [fetch, echo, {more}]\nrules: [{{id: first, tools: [fetch], when: run.tool_calls > 0, effect: deny}}, {{id: stop, tools: [erase], effect: deny, end_run: yes}}]"
        )
    };
    let host = start(&policy("old"));
    let fetch = host.submit(json!({"tool": "fetch"}));
    host.control.apply(&policy("new"));
    host.await_decision(json!({"tool": "new"}), "allowed");
    assert_eq!(host.step(&fetch, "start", json!({})).0, 200);
    assert_eq!(
        host.step(&fetch, "result", json!({"success": false, "result": 1, "error": "unread"})).0,
        409
    );
    let [echo, _] = ["echo", "erase"].map(|tool| host.submit(json!({"tool": tool})));
    assert_eq!(host.step(&echo, "start", json!({})).0, 409);

    let admin = host.control.admin();
    wait::until("ended actions to be pruned with the audit", || {
        let is_shipped = admin.get("/v1/audit?action=action.denied")["total"] == 1;
        is_shipped
            && admin
                .ok("POST /v1/audit/prune", json!({"before": jiff::Timestamp::now()}))
                .is_object()
            && admin.get("/v1/actions?status=denied")["total"] == 0
    });
}

fn a_budget_is_shared_with_mcp_and_results_are_inspected(start: &dyn Fn(&str) -> Host) {
    let host = start(&format!("{POLICY}budget: {{max_tool_calls: 3}}"));
    let mut rig = host.control.proxy(&host.key);
    rig.allowed("echo", "{}");
    let secret = format!("ghp_{}", "aB3dE6gH9jK2mN5pQ8sT1vW4yZ7bC0eF3hJ6");
    let action = host.submit(json!({"tool": "fetch"}));
    host.step(&action, "start", Value::Null);
    let (_, ended) = host.step(
        &action,
        "result",
        json!({"success": true, "result": {"page": format!("key {secret}")}}),
    );
    assert!(text(&ended["result"]["page"]).starts_with("key [REDACTED"), "{ended}");
    let reasons = [1, 2]
        .map(|n| text(&host.submit(json!({"tool": "echo", "params": {"n": n}}))["reason_code"]));
    assert_eq!(reasons, ["allowed", "budget_exceeded"]);
    let refused = host.submit(
        json!({"tool": "fetch", "params": {"token": secret}, "context": {"token": secret}}),
    );
    host.control.audited("action.created", 4);
    assert!(!format!("{refused}{}", host.control.run("audit export").ok()).contains(&secret));
}

#[test]
fn check_tool_is_a_step_that_uses_its_approval() {
    let control = Control::start(Db::Sqlite);
    control.apply(POLICY);
    let admin = control.admin();
    let run =
        format!("/v1/runs/{}", text(&admin.ok("POST /v1/runs", json!({"agent_id": "bot"}))["id"]));
    let worker = control.with_key(&admin.key(json!({"role": "worker"})));
    let check = |tool: &str| {
        worker.ok(&format!("POST {run}/check-tool"), json!({"tool_name": tool, "tool_input": {}}))
    };
    assert_eq!(
        (&check("echo")["allowed"], &check("erase")["allowed"]),
        (&json!(true), &json!(false))
    );
    let asked = check("publish");
    assert_eq!(
        (&asked["requires_approval"], &admin.get(&run)["status"]),
        (&json!(true), &json!("waiting_approval"))
    );
    control.run(&format!("approval approve {}", text(&asked["approval_id"]))).ok();
    assert_eq!(
        (&check("publish")["allowed"], &check("publish")["allowed"]),
        (&json!(true), &json!(false))
    );
    assert_eq!(
        (&admin.get(&run)["tool_calls"], &admin.get(&run)["step_count"]),
        (&json!(2), &json!(5))
    );
}

#[test]
fn an_approval_outlasts_a_proxy_without_control() {
    let home = Home::new();
    home.write("policy.yaml", POLICY);
    let start = || listen(home.ferrule().args(["proxy", "--policy", "policy.yaml"]));
    let request = json!({"tool": "publish", "operation": "post"});
    let (proxy, gate) = start();
    let lost = gate.ok("POST /v1/actions", request.clone());
    drop(proxy);
    run(home.ferrule().args(["approval", "approve", &text(&lost["approval_token"])])).ok();
    let (_proxy, gate) = start();
    assert_eq!(gate.ask(&format!("POST {}/start", path(&lost)), Value::Null).0, 404);
    let action = gate.ok("POST /v1/actions", request);
    assert_eq!(
        gate.ok(&format!("POST {}/start", path(&action)), Value::Null)["status"],
        "executing"
    );
    let again = run(home.ferrule().args([
        "policy",
        "replay",
        "--json",
        "--decision",
        &text(&action["step_id"]),
    ]));
    assert_eq!(message::parse(&again.ok())["decision"]["provenance_id"], action["provenance_id"]);
}
