//! Manifests, the router, and a run's own event stream.

use serde_json::{Value, json};

use super::{BOT, Site, column, read, token};
use crate::support::{
    Db, message,
    model::{self, Model, Say},
    on_each_database, text,
};

on_each_database!(
    an_open_breaker_reroutes_a_step_and_a_replay_reports_drift,
    a_runs_stream_tells_all_in_order_and_resumes_anywhere
);

const MANIFEST: &str = r#"{"agent_id": "first", "version": "1.2.0", "agent_type": "reader", "capabilities": ["read", "pdf"],
  "allowed_domains": ["*.example.org"], "blocked_domains": ["bad.example.org"], "max_budget_usd": 0.5,
  "rate_limits": {"requests_per_minute": 60, "tokens_per_minute": 100000},
  "circuit_breaker": {"failure_threshold": 1, "success_threshold": 3, "timeout_seconds": 600},
  "model_config": {"model": "gpt-4o", "temperature": 0.25, "max_tokens": 512}, "metadata": {"team": "a"}}"#;

#[test]
fn a_manifests_domains_and_budget_bind() {
    let site = Site::new(Db::Sqlite, BOT, Model::start(|_| model::text("Done.")));
    site.apply(&MANIFEST.replacen('{', r#"{"allowed_tools": ["fetch"],"#, 1));
    let admin = site.control.admin();
    let decide = |host: &str| {
        admin.ok("POST /v1/gate/decide", json!({"agent_id": "first", "tool": "fetch", "params": {"url": format!("https://{host}/")}}))["outcome"].clone()
    };
    assert_eq!(
        ["docs.example.org", "bad.example.org", "example.net"].map(decide),
        ["EXECUTE", "HALT", "HALT"]
    );
    let _worker = site.worker();
    let id = text(&admin.ok("POST /v1/runs", json!({"agent_id": "first", "input": "Go"}))["id"]);
    site.ends(&id, "completed");
    let asked = &site.model.asked()[0].body;
    assert_eq!(
        json!([asked["model"], asked["temperature"], asked["max_completion_tokens"]]),
        json!(["gpt-4o", 0.25, 512])
    );
    assert!(
        admin.get(&format!("/v1/runs/{id}/budgets")).to_string().contains("the run's 50 cents")
    );
}

fn an_open_breaker_reroutes_a_step_and_a_replay_reports_drift(db: Db) {
    let model = Model::start(|asked| {
        if asked.body["model"] == "gpt-4o" { Say::Fail(400, "x: y") } else { model::text("Read.") }
    });
    let site = Site::new(db, BOT, model);
    site.apply(MANIFEST);
    site.apply("name: second\ndefault_model: claude-sonnet-4-20250514\ncapabilities: [read]");
    site.apply("name: bot\nsteps: [{id: a, type: loop, retry: {max_attempts: 2, delay_ms: 1}, config: {capabilities: read, prefer: [pdf], prompt: Go}}]");
    let (_worker, admin) = (site.worker(), site.control.admin());
    let go = |status: &str| {
        let id = text(&admin.ok("POST /v1/workflow-runs", json!({"workflow_id": "bot"}))["id"]);
        (
            site.ends(&id, status),
            admin.get(&format!("/v1/runs/{id}/routing"))["decisions"].as_array().unwrap().clone(),
        )
    };
    let (run, choices) = go("completed");
    assert_eq!(
        (column(&choices, "chosen"), column(&choices, "reason_code")),
        (json!(["first", "second"]), json!(["best_score", "fallback"]))
    );
    assert_eq!(
        (&choices[1]["candidates"][0]["barred"], &run["output"]),
        (&json!("breaker_open"), &json!({"a": "Read."}))
    );
    assert!(
        admin
            .open(&format!("GET /runs/{}", text(&run["id"])), "")
            .message()
            .unwrap()
            .contains("Breaker open")
    );
    assert_eq!(column(&go("completed").1, "chosen"), json!(["second"]));
    assert_eq!(site.model.asked().len(), 3);

    let replayed = site.control.run(&format!("run replay {} --wait --json", text(&run["id"])));
    assert!(
        replayed.stderr.contains("drift at a#1: it went to first, and now to second")
            && !replayed.stderr.contains("drift at a#2"),
        "{replayed:?}"
    );
    let compared = site.control.run(&format!(
        "run compare {} {}",
        text(&run["id"]),
        text(&message::parse(&replayed.ok())["id"])
    ));
    assert!(compared.stdout.contains("a#1: the router chose differently"));

    site.control.run("agent pause second").ok();
    let (run, choices) = go("failed");
    assert!(
        text(&run["status_reason"]).contains("breaker open")
            && choices[0]["reason_code"] == "none_available",
        "{run}"
    );
}

fn a_runs_stream_tells_all_in_order_and_resumes_anywhere(db: Db) {
    let said = format!("{0}The key is {1}. {0}", "Here are some words. ".repeat(12), token());
    let site = Site::new(
        db,
        BOT,
        Model::saying(vec![Say::Calls(vec![read()]), Say::Slowly(said.clone())]),
    );
    let (id, _worker) = (site.start("Go"), site.worker());
    let follow = |api: crate::support::Api| {
        let mut response = api.open(&format!("GET /v1/runs/{id}/events"), "");
        let whole = response.rest();
        let event = |block: &str| {
            let field = |name: &str| {
                Some(block.lines().find_map(|line| line.strip_prefix(name))?.to_owned())
            };
            Some(
                json!({"id": field("id: ")?, "event": field("event: ")?, "data": message::parse(&field("data: ")?)}),
            )
        };
        whole.split("\n\n").filter_map(event).collect::<Vec<Value>>()
    };
    let events = follow(site.control.admin());
    let wanted = ["tool.use", "tool.result", "content.delta", "checkpoint", "run.completed"];
    let mut names: Vec<String> = events
        .iter()
        .map(|event| text(&event["event"]))
        .filter(|name| wanted.contains(&&**name))
        .collect();
    names.dedup();
    assert_eq!(
        names,
        [
            "checkpoint",
            "tool.use",
            "tool.result",
            "checkpoint",
            "content.delta",
            "checkpoint",
            "run.completed"
        ]
    );
    let deltas: Vec<&Value> = events
        .iter()
        .filter(|event| event["event"] == "content.delta")
        .map(|event| &event["data"])
        .collect();
    let joined = deltas.iter().fold(String::new(), |so_far, delta| {
        so_far
            .chars()
            .take(delta["offset"].as_u64().unwrap() as usize)
            .chain(text(&delta["text"]).chars())
            .collect()
    });
    assert!(
        deltas.len() > 1
            && joined == site.run(&id)["output"]
            && !json!(events).to_string().contains("aB3d"),
        "{deltas:?}"
    );
    for (place, event) in events.iter().enumerate() {
        assert_eq!(
            follow(site.control.admin().with("last-event-id", &text(&event["id"]))),
            events.split_at(place + 1).1
        );
    }
}

#[test]
fn an_agent_that_hangs_is_timed_out_and_a_fan_out_with_no_result_has_failed() {
    let site = Site::new(Db::Sqlite, BOT, Model::start(|_| Say::Hang));
    site.apply("name: flow\nagent: bot\noutput: '{{ steps.y }}'\nsteps: [{id: y, type: loop, for_each: [NO], timeout_ms: 300, on_error: continue, config: {agent: bot, prompt: '{{ item }}'}}]");
    let _worker = site.worker();
    let id = text(
        &site.control.admin().ok("POST /v1/workflow-runs", json!({"workflow_id": "flow"}))["id"],
    );
    let step = &site.ends(&id, "completed")["output"];
    assert!(step["status"] == "failed" && text(&step["error"]).contains("Every item"), "{step}");
    assert!(site.model.asked().iter().all(|asked| asked.prompt() == "NO"));
}
