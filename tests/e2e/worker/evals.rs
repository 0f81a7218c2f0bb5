//! Evals and promotion.

use std::{fs, path::Path};

use serde_json::{Value, json};

use super::{BOT, Site, column, read, token};
use crate::support::{
    Control, Db, Home, Ran, message,
    model::{self, Model, Say},
    on_each_database, run, text, tools,
};

on_each_database!(a_worse_version_is_refused_and_a_good_one_goes_live_once_approved);

const GATE: &str = "promotion: {suites: [smoke], min_pass_rate: 80}";
const SUITE: &str =
    "agent: bot\nservers: servers.json\ndatasets: [{path: tasks}]\nsettings: {max_parallel: 3}\n";
const SCORERS: &str =
    "scorers: [{type: no_policy_violations}, {type: schema_valid, schema: {pattern: Friday}}]";

/// A result with a suggestion, for the agent's newest version. Returns their ids.
pub(crate) fn store_one(control: &Control, agent: &str, said: &str) -> [Value; 2] {
    let admin = control.admin();
    let entry = admin.get(&format!("/v1/registry/agents/{agent}"));
    let version = entry["challenger_id"].as_str().unwrap_or(&text(&entry["version_id"])).to_owned();
    let run = admin.ok(
        "POST /v1/runs",
        json!({"agent_id": agent, "eval": {"agent_version_id": version, "reserved": true}}),
    );
    admin.ok(&format!("POST /v1/runs/{}/cancel", text(&run["id"])), json!({}));
    let trial = json!({"task_id": said, "run_id": run["id"], "passed": true, "scores": [{"scorer": said, "status": "failed", "score": 0, "reason": said}]});
    let new = json!({"agent_version_id": version, "suite": "smoke", "suite_hash": "0".repeat(64), "mock": false, "partial": false, "min_pass_rate": 80, "harness": {said: said}, "trials": [trial]});
    let eval = admin.ok("POST /v1/evals", new);
    assert_eq!(eval["pass_rate"], 0);
    let suggestion = json!({"eval_id": eval["id"], "title": said, "evidence": said, "patch": {"description": said}});
    [eval["id"].clone(), admin.ok("POST /v1/harness-suggestions", suggestion)["id"].clone()]
}

/// It reads the plan if it is told to look, and says what it got.
fn reader() -> Model {
    Model::start(|asked| match asked.results().first() {
        _ if asked.text.contains("rubric") => {
            model::text(if asked.text.contains("Friday") { r#"{"score": 0.9}"# } else { "Good!" })
        }
        Some(result) => model::text(&format!("The plan says launch: {result}")),
        None if asked.text.contains("Look") => Say::Calls(vec![read()]),
        None => model::text("Penguins probably prefer Mondays."),
    })
}

impl Site {
    fn eval(&self, suite: &str, words: &str) -> Ran {
        let task = |n| {
            format!("{}\n", json!({"task_id": format!("when-{n}"), "input": {"task": "When?"}}))
        };
        self.control.home.write("tasks.jsonl", &(1..=3).map(task).collect::<String>());
        self.control.home.write("smoke.yaml", &format!("{SUITE}{suite}"));
        let mut command = self.control.command();
        run(self
            .model
            .serve_for(&mut command)
            .args(["eval", "run", "--suite", "smoke.yaml"])
            .args(words.split_whitespace()))
    }

    fn answer(&self) -> Value {
        self.ends(&self.start("When?"), "completed")
    }
}

fn a_worse_version_is_refused_and_a_good_one_goes_live_once_approved(db: Db) {
    let site = Site::new(db, &format!("{BOT}{GATE}\nsystem_prompt: Look first."), reader());
    let (control, admin, _fleet) = (&site.control, site.control.admin(), site.worker());
    site.eval(SCORERS, "--record --output champion.json").ok();

    // It drops the gate and a tool. Its own policy binds its evals, and the champion's gate its way.
    control.apply("default_model: claude-sonnet-4-20250514\nallowed_tools: [post]\nsystem_prompt: Look first.");
    assert!(control.run("agent promote bot").stderr.contains("no whole result"));
    let worse = site.eval(SCORERS, "--output worse.json --output worse.xml");
    assert!(
        worse.code == Some(1)
            && worse.stdout.contains("read_note was refused")
            && worse.stdout.contains("A regression"),
        "{worse:?}"
    );
    assert!(
        worse.stdout.contains(r#"tools_available: ["read_note"] -> []"#)
            && worse.stderr.contains("notes/read_note"),
        "{worse:?}"
    );
    assert!(
        fs::read_to_string(control.home.path("worse.xml"))
            .unwrap()
            .contains(r#"tests="4" failures="4""#)
    );
    assert_eq!(control.run("eval compare champion.json worse.json").code, Some(1));
    control.run("eval compare --baseline worse.json --current champion.json").ok();
    assert_eq!(
        (control.run("agent promote bot").code, control.run("agent promote bot --approve").code),
        (Some(1), Some(2))
    );
    assert!(text(&site.answer()["output"]).contains("Friday"));

    let worse = message::parse(&fs::read_to_string(control.home.path("worse.json")).unwrap());
    let unfinished = admin.ok("POST /v1/runs", json!({"agent_id": "bot", "input": {"task": "When?"}, "eval": {"agent_version_id": worse["agent_version_id"], "reserved": true}}));
    control.apply(&format!("{BOT}{GATE}\nsystem_prompt: Look twice."));
    site.ends(&text(&unfinished["id"]), "cancelled");
    for (run, way, body) in [
        (&unfinished["id"], "resume", json!({})),
        (&worse["trials"][0]["run_id"], "replay", json!({"from": 0})),
    ] {
        let (status, answer) = admin.ask(&format!("POST /v1/runs/{}/{way}", text(run)), body);
        assert!(status == 409 && answer.to_string().contains("champion"), "{answer}");
    }
    for not_enough in ["--mock", "--max-tasks 1"] {
        site.eval(SCORERS, not_enough).ok();
    }
    assert_eq!(control.run("agent promote bot").code, Some(1));
    site.eval("scorers: [{type: no_policy_violations}]", "").ok();
    assert!(control.run("agent promote bot").stderr.contains("The suite has changed"));
    site.eval(SCORERS, "").ok();
    let asked = &control.json_lines("agent promote bot")[0];
    assert_eq!(
        (&asked["status"], &asked["challenger_version"]),
        (&json!("pending_approval"), &json!(3))
    );
    assert!(admin.open("GET /agents/bot", "").message().unwrap().contains("Let version 3 go live"));
    assert_ne!(site.answer()["agent_version_id"], asked["challenger_version_id"]);

    let [operator, approver] =
        ["operator", "approver"].map(|role| control.with_key(&admin.key(json!({"role": role}))));
    let resolve = "POST /v1/promotions/bot/resolve";
    assert_eq!(operator.ask(resolve, json!({"approved": true})).0, 403);
    assert_eq!(
        approver.ask(resolve, json!({"approved": true, "content_hash": "0".repeat(64)})).0,
        409
    );
    approver.ok(resolve, json!({"approved": true, "content_hash": asked["content_hash"]}));
    assert_eq!(site.answer()["agent_version_id"], asked["challenger_version_id"]);
    assert!(site.model.asked().pop().unwrap().text.contains("Look twice"));
    let stored = &control.audited("eval.stored", 6)["entries"][0]["details"];
    assert_eq!(
        control.audited("promotion.approved", 1)["entries"][0]["details"]["checks"][0]["eval_hash"],
        stored["content_hash"]
    );
}

#[test]
fn a_scorer_that_cannot_run_is_an_error_and_a_suggestion_applies_nothing() {
    let site = Site::new(Db::Sqlite, &format!("{BOT}system_prompt: Look first."), reader());
    let (control, admin) = (&site.control, site.control.admin());
    site.apply("name: judge\ndefault_model: gpt-4o\nspan_role: judge");
    let judge = "{type: llm_judge, agent: judge, rubric: It names the day.}";
    let command = |script: &str| json!({"type": "command", "command": ["sh", "-c", script]});
    let good = command(r#"test -z "$FERRULE_API_KEY" && grep -q read_note && echo '{"score": 1}'"#);
    let eval = message::parse(
        &site
            .eval(&format!("scorers: [{judge}, {good}]"), "--json --repeats 2 --output r.html")
            .ok(),
    );
    assert_eq!((&eval["total_trials"], &eval["tasks"]), (&json!(6), &json!(3)));
    assert!(
        (eval["avg_score"].as_f64().unwrap() - 0.95).abs() < 1e-9
            && eval["trials"][0]["overhead_cents"].as_f64() > Some(0.0),
        "{eval}"
    );
    assert!(fs::read_to_string(control.home.path("r.html")).unwrap().contains("100% passed"));

    let suggestions =
        admin.get("/v1/harness-suggestions/agent/bot")["suggestions"].as_array().unwrap().clone();
    assert_eq!(
        column(&suggestions, "patch"),
        json!([{"budget": {"max_tool_calls": 2}}, {"allowed_tools": ["notes/read_note"]}])
    );
    assert_eq!(
        (&suggestions[1]["effect"]["calls"], &suggestions[1]["effect"]["changed"]),
        (&json!(18), &json!(0))
    );
    let resolve = format!("POST /v1/harness-suggestions/{}/resolve", text(&suggestions[1]["id"]));
    assert_eq!([1, 2].map(|_| admin.ask(&resolve, json!({"approved": true})).0), [200, 409]);
    assert_eq!(admin.get("/v1/registry/agents/bot")["generation"], 1);

    control.home.write("notes/plan", "Nothing yet.");
    let broken = [
        command("exit 3"),
        command("echo yes"),
        command(r#"echo '{"score": 7}'"#),
        json!({"type": "command", "command": ["no-such-program"]}),
    ];
    let scorers = format!(
        "scorers: [{judge}, {{type: schema_valid}}, {{type: test_pass}}, {}]",
        broken.map(|it| it.to_string()).join(", ")
    );
    let ran = site.eval(&scorers, "--json --max-tasks 1 --min-pass-rate 0");
    let eval = message::parse(&ran.stdout);
    assert_eq!(
        (ran.code, column(eval["trials"][0]["scores"].as_array().unwrap(), "status")),
        (Some(1), json!(vec!["error"; 7]))
    );
    control.home.write("edited.yaml", "name: bot");
    for (suite, words, said) in [
        ("scorers: [{type: lnt}]", "", "use one of"),
        ("scorers: []", "", "no scorer"),
        (SCORERS, "--mock", "--record"),
        (SCORERS, "--agent edited.yaml", "is not version 1"),
        (SCORERS, "--min-pass-rate 0.9", "write 90"),
    ] {
        let ran = site.eval(suite, words);
        assert!(ran.code == Some(2) && ran.stderr.contains(said), "{ran:?}");
    }
}

#[test]
fn signals_and_the_training_signal_follow_what_a_run_did() {
    let model = Model::start(|asked| match asked.turn {
        0 if asked.number == 0 => Say::Fail(503, "retry-after: 0"),
        0 => Say::Calls(vec![read()]),
        _ => model::text("The launch moves to Friday evening. Penguins approved every plan."),
    });
    let site = Site::new(
        Db::Sqlite,
        &format!("{BOT}signals: {{min_firing_rate: 0.6, min_claim_grounding_rate: 0.5}}"),
        model,
    );
    site.control
        .home
        .write("notes/plan", &format!("Launch moves to Friday evening; key {}", token()));
    let (_worker, admin) = (site.worker(), site.control.admin());
    let id = text(&site.answer()["id"]);
    for path in [format!("runs/{id}"), "registry/agents/bot".into()] {
        let it = admin.get(&format!("/v1/{path}/signals"));
        let seen = [
            "tool_call_firing_rate",
            "is_firing_low",
            "claim_grounding_rate",
            "is_grounding_low",
            "primary_cents",
            "overhead_by_role",
        ]
        .map(|key| &it[key]);
        assert_eq!(
            json!(seen),
            json!([0.5, true, 0.5, false, model::CENTS_OF_SONNET, {"retry": model::CENTS_OF_SONNET}])
        );
    }
    assert!(
        admin
            .open(&format!("GET /runs/{id}"), "")
            .message()
            .unwrap()
            .contains("below its threshold of 60%")
    );
    let export = |body: &str| {
        admin.open(&format!("POST /v1/runs/{id}/training-signal"), body).message().unwrap()
    };
    let lines: Vec<Value> = export("").lines().map(message::parse).collect();
    assert_eq!(
        (column(&lines, "outcome_score"), &lines[2]["action"]["name"]),
        (json!([0.0, 1.0, 1.0, 1.0]), &json!("read_note"))
    );
    assert!(
        lines[3]["state"]["previous"] == lines[2]["observation"]
            && export("").contains("[REDACTED")
            && !export("").contains(&token())
    );
    assert_eq!(export(r#"{"run_score": 0.25}"#).matches(r#""outcome_score":0.25"#).count(), 4);
}

#[test]
fn the_safe_pr_agents_smoke_suite_passes_with_no_key_and_fails_without_a_tool() {
    let home = Home::new();
    let smoke = |more: &[&str]| {
        let mut command = home.ferrule();
        let own = Path::new(env!("CARGO_BIN_EXE_ferrule")).parent().unwrap();
        command.env("PATH", format!("{}:{}", own.display(), std::env::var("PATH").unwrap()));
        run(command
            .current_dir(tools::in_repository("examples/safe-pr-agent"))
            .args(["eval", "run", "--suite", "smoke", "--mock"])
            .args(more))
    };
    assert!(smoke(&[]).ok().contains("passed 100% of smoke"));
    let agent =
        fs::read_to_string(tools::in_repository("examples/safe-pr-agent/agent.yaml")).unwrap();
    let ran = smoke(&[
        "--max-tasks",
        "1",
        "--agent",
        &home.write("agent.yaml", &agent.replace("  - files/*", "  - files/read_file")),
    ]);
    assert!(
        ran.code == Some(1)
            && ["files_changed:", "pr_created:", "test_pass: cargo ended"]
                .iter()
                .all(|said| ran.stdout.contains(said)),
        "{ran:?}"
    );
}
