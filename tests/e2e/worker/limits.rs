use serde_json::json;

use super::{BOT, Site, post, read};
use crate::support::{
    Db,
    model::{self, Model, Say},
    text, wait,
};

fn endless() -> Model {
    Model::start(|asked| {
        if asked.prompt() == "hang" {
            Say::Hang
        } else {
            Say::Calls(vec![post(&asked.turn.to_string())])
        }
    })
}

#[test]
fn the_iteration_limit_and_each_budget_end_a_run() {
    let site = Site::new(Db::Sqlite, BOT, endless());
    let _worker = site.worker();
    for (task, config, status, reason, calls) in [
        ("go", json!({"max_iterations": 3}), "failed", "after 3 turns", 3),
        ("go", json!({"budget": {"max_tool_calls": 2}}), "budget_killed", "2 tool calls", 2),
        (
            "go",
            json!({"budget": {"max_output_tokens": 40}}),
            "budget_killed",
            "40 output tokens",
            3,
        ),
        ("go", json!({"max_iterations": 99}), "budget_killed", "50 tool calls", 50),
        ("go", json!({"model": "gpt-4o"}), "failed", "does not allow the model", 0),
        ("hang", json!({"budget": {"max_wall_time_ms": 1500}}), "budget_killed", "1500 ms", 0),
    ] {
        let id = text(
            &site.control.admin().ok(
                "POST /v1/runs",
                json!({"agent_id": "bot", "input": {"task": task}, "config": config}),
            )["id"],
        );
        let run = site.ends(&id, status);
        assert!(
            text(&run["status_reason"]).contains(reason) && run["tool_calls"] == calls,
            "{run:#}"
        );
    }
    site.control.audited("budget.exceeded", 4);
}

#[test]
fn a_resumed_run_has_only_the_rest_of_its_new_budget() {
    let site = Site::new(Db::Sqlite, BOT, endless());
    let _worker = site.worker();
    let first = site
        .control
        .run(r#"run create --agent bot --task go --budget {"max_tool_calls":2} --wait --json"#);
    assert_eq!(first.code, Some(1));
    let id = text(&crate::support::message::parse(&first.stdout)["id"]);
    site.control.run(&format!(r#"run resume {id} --budget {{"max_tool_calls":5}}"#)).ok();
    site.ends(&id, "budget_killed");
    assert_eq!(site.outbox(), ["0", "1", "2", "3", "4"]);
}

#[test]
fn rules_and_data_budgets_remember_what_a_run_did_before_it_waited() {
    let send = |text: &str| {
        Say::Calls(vec![("post", json!({"url": "https://example.com/", "text": text.repeat(60)}))])
    };
    let write = Say::Calls(vec![("write_note", json!({"name": "n", "text": "t"}))]);
    let model = Model::saying(vec![
        send("a"),
        write,
        send("b"),
        Say::Calls(vec![read()]),
        model::text("Done."),
    ]);
    let policy = "approval_required: [write_note]\nrules: [{id: two, tools: [read_note], when: run.tool_calls >= 2, effect: deny}]
airlock: {mode: enforce, exfiltration: {data_budget_per_domain_bytes: 150}}";
    let site = Site::new(Db::Sqlite, &format!("{BOT}{policy}"), model);
    let _worker = site.worker();
    let id = site.start("go");
    wait::until("the run to wait", || site.jobs("waiting").len() == 1);
    site.decide(&site.pending(), true);
    site.ends(&id, "completed");
    let last = site.model.asked().pop().unwrap();
    assert!(
        last.results()[2].contains("150 bytes") && last.results()[3].contains("Rule `two`"),
        "{:?}",
        last.results()
    );
}

#[test]
fn a_paused_agents_run_waits_and_a_rule_ends_one() {
    let site = Site::new(
        Db::Sqlite,
        &format!("{BOT}rules: [{{id: stop, when: args.text == '1', effect: deny, end_run: true}}]"),
        endless(),
    );
    let id = site.start("go");
    site.control.run("agent pause bot").ok();
    let _worker = site.worker();
    site.apply(&format!("name: other\n{BOT}max_iterations: 1"));
    site.ends(
        &text(&site.control.json_lines("run create --agent other --task go")[0]["id"]),
        "failed",
    );
    assert_eq!(site.run(&id)["status"], "queued");
    site.control.run("agent resume bot").ok();
    assert_eq!(site.ends(&id, "policy_blocked")["tool_calls"], 1);
}

#[test]
fn the_allowlist_of_a_servers_file_narrows_every_policy() {
    let site = Site::new(
        Db::Sqlite,
        BOT,
        Model::saying(vec![Say::Calls(vec![post("x"), read()]), model::text("Done.")]),
    );
    let mut servers: serde_json::Value =
        serde_json::from_slice(&std::fs::read(site.control.home.path("servers.json")).unwrap())
            .unwrap();
    servers["allowlist"] = json!({"allowed": ["*"], "denied": ["post"]});
    site.control.home.write("servers.json", &servers.to_string());
    let _worker = site.worker();
    assert_eq!(site.ends(&site.start("go"), "completed")["tool_calls"], 1);
    assert!(site.outbox().is_empty() && site.model.asked()[0].tools() == ["read_note"]);
}
