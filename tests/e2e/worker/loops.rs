use serde_json::json;

use super::{BOT, Site, column, post, read};
use crate::support::{
    Db, Process,
    model::{self, CENTS_OF_SONNET, Model, Say},
    on_each_database, run, text, wait,
};

on_each_database!(a_loop_runs_to_its_end_on_record, a_run_that_waits_for_approval_frees_its_worker);

fn a_loop_runs_to_its_end_on_record(db: Db) {
    let delete = ("delete_note", json!({"name": "plan"}));
    let model = Model::saying(vec![
        Say::Calls(vec![read(), delete, post("one"), ("invented", json!({}))]),
        model::text("It is Friday."),
    ]);
    let site = Site::new(db, &format!("{BOT}system_prompt: Be brief."), model);
    let _worker = site.worker();
    for (number, settings) in [
        "",
        "model_params: {stream: true}",
        "provider: openai",
        "provider: openai\nmodel_params: {stream: true, temperature: 0}",
    ]
    .iter()
    .enumerate()
    {
        site.control.apply(&format!("{BOT}system_prompt: Be brief.\n{settings}"));
        let id = site.start("When is the launch?");
        let run = site.ends(&id, "completed");
        assert_eq!(
            [&run["output"], &run["tool_calls"], &run["input_tokens"], &run["output_tokens"]],
            [&json!("It is Friday."), &json!(2), &json!(200), &json!(20)]
        );
        assert_eq!(run["cost_cents"], 2.0 * CENTS_OF_SONNET);

        let last = site.model.asked().pop().unwrap();
        assert_eq!(
            (last.prompt(), last.tools()),
            ("When is the launch?", vec!["post", "read_note"])
        );
        assert!(
            last.text.contains("Be brief.")
                && last.head.line.contains(if number < 2 {
                    "/v1/messages"
                } else {
                    "/v1/chat/completions"
                })
        );
        let results = last.results();
        assert_eq!([results[0], results[2]], ["Launch on Friday.", "In the outbox."]);
        assert!(
            [1, 3].iter().all(|place| results[*place].contains("does not allow")),
            "{results:?}"
        );

        let mut steps = site.steps(&id);
        steps.sort_by_key(|step| text(&step["place"]));
        assert_eq!(
            column(&steps, "status"),
            json!(["completed", "completed", "skipped", "completed", "skipped", "completed"])
        );
        assert_eq!(
            [&steps[0]["step_type"], &steps[0]["input_tokens"], &steps[1]["output"]],
            [&json!("llm"), &json!(100), &json!("Launch on Friday.")]
        );
    }
    assert_eq!(site.outbox(), ["one"; 4]);
    assert!(site.control.home.path("notes/plan").exists());
    site.control.run("audit verify").ok();
    // Control has all of each run's journal, and the worker keeps none.
    assert_eq!(
        std::fs::read_dir(site.control.home.path("worker/journal"))
            .unwrap()
            .filter(|entry| entry.as_ref().unwrap().path().is_dir())
            .count(),
        0
    );
}

fn a_run_that_waits_for_approval_frees_its_worker(db: Db) {
    let model = Model::start(|asked| match (asked.prompt(), asked.turn) {
        ("quick", _) => model::text("Done."),
        (_, 0) => Say::Calls(vec![post("same"), read()]),
        _ => model::text(asked.results()[0]),
    });
    let site = Site::new(
        db,
        &format!("{BOT}approval_required: [post]\nbudget: {{max_wall_time_ms: 20000}}"),
        model,
    );
    let _worker = Process::start(site.command().env("WORKER_CONCURRENCY", "1"));
    let [approved, rejected] = ["a", "b"].map(|task| site.start(task));
    site.ends(&site.start("quick"), "completed");
    wait::until("both to wait", || site.jobs("waiting").len() == 2);
    assert_eq!(site.run(&approved)["status"], "waiting_approval");

    // As if the person took an hour.
    let shift = "UPDATE runs SET started_at = started_at - 3600000, waited_until_at = 0; UPDATE jobs SET idle_since_at = idle_since_at - 3600000";
    crate::support::sql(&site.control.database_url(), shift).unwrap();
    for (id, verdict) in [(&approved, true), (&rejected, false)] {
        site.decide(
            &site.control.admin().get(&format!("/v1/approvals?run_id={id}"))["approvals"][0],
            verdict,
        );
    }
    assert_eq!(site.ends(&approved, "completed")["output"], "In the outbox.");
    assert!(text(&site.ends(&rejected, "completed")["output"]).contains("A person rejected"));
    assert_eq!(
        (site.outbox(), site.run(&approved)["tool_calls"].clone()),
        (vec!["same".to_owned()], json!(2))
    );
}

#[test]
fn an_approval_that_nobody_gives_goes_back_to_the_model() {
    let model = Model::start(|asked| {
        if asked.turn == 0 { Say::Calls(vec![post("x")]) } else { model::text(asked.results()[0]) }
    });
    let site = Site::new(
        Db::Sqlite,
        &format!("{BOT}approval_required: [post]\napprovals: {{expires_seconds: 1}}"),
        model,
    );
    let _worker = site.worker();
    assert!(text(&site.ends(&site.start("go"), "completed")["output"]).contains("Nobody approved"));
    assert!(site.outbox().is_empty());
}

#[test]
fn people_see_redacted_steps_and_the_database_holds_no_conversation() {
    let secret = super::token();
    let model = Model::start(|asked| {
        if asked.turn == 0 {
            Say::Calls(vec![read()])
        } else {
            model::text(&format!("{} and {}", asked.prompt(), asked.results()[0]))
        }
    });
    let site = Site::new(Db::Sqlite, BOT, model);
    site.control.home.write("notes/plan", &format!("token {secret}"));
    let _worker = site.worker();
    let id = site.start(&format!("Use {secret}"));
    assert_eq!(text(&site.ends(&id, "completed")["output"]).matches("[REDACTED:").count(), 2);
    assert_eq!(site.model.asked()[1].text.matches(&secret).count(), 2);
    assert!(text(&site.steps(&id)[1]["output"]).starts_with("token [REDACTED:"));
    for file in site.control.home.state_files() {
        assert!(
            !String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains(&secret),
            "{file:?}"
        );
    }
    let brief = |api: crate::support::Api| {
        api.ask(
            &format!("POST /v1/jobs/{id}/brief"),
            json!({"lease_id": "lse_guessed", "body": null}),
        )
        .0
    };
    assert_eq!([brief(site.control.admin()), brief(site.control.with_key(&site.key))], [403, 409]);
}

#[test]
fn a_failing_model_is_tried_again_as_it_asks_and_then_the_fallback() {
    let model = Model::start(|asked| {
        match (asked.number, asked.prompt(), asked.body["model"].as_str().unwrap()) {
            (0, ..) => Say::Fail(429, "retry-after: 1"),
            (1, ..) => Say::Hang,
            (_, "flaky", _) | (_, "down", "gpt-4o") => model::text("Here."),
            (_, "down", _) => Say::Fail(529, "x: y"),
            _ => Say::Fail(400, "x: y"),
        }
    });
    let site = Site::new(Db::Sqlite, &format!("{BOT}fallback_model: gpt-4o"), model);
    let _worker = Process::start(site.command().args(["--model-timeout", "2"]));
    let flaky = site.start("flaky");
    site.ends(&flaky, "completed");
    let times: Vec<jiff::Timestamp> =
        site.steps(&flaky).iter().map(|step| text(&step["created_at"]).parse().unwrap()).collect();
    assert!(times.len() == 3 && times[1].duration_since(times[0]).as_millis() >= 1000, "{times:?}");

    let down = site.start("down");
    site.ends(&down, "completed");
    assert_eq!(
        column(&site.steps(&down), "status"),
        json!(["failed", "failed", "failed", "failed", "completed"])
    );
    assert_eq!(site.steps(&down)[4]["model"], "gpt-4o");

    let wrong = site.start("wrong");
    assert!(text(&site.ends(&wrong, "failed")["status_reason"]).contains("answered 400: not now"));
    assert_eq!(site.steps(&wrong).len(), 2);
}

#[test]
fn cancelling_stops_a_run_in_the_middle_of_a_call_and_it_can_be_resumed() {
    let model = Model::start(|asked| match asked.number {
        0 => Say::Calls(vec![post("once")]),
        1 => Say::Hang,
        _ => model::text("Done."),
    });
    let site = Site::new(Db::Sqlite, BOT, model);
    let _worker = Process::start(site.command().env("WORKER_CONCURRENCY", "1"));
    let id = site.start("go");
    wait::until("the second turn", || site.model.asked().len() == 2);
    site.control.run(&format!("run cancel {id}")).ok();
    site.control.audited("model.completed", 2);
    assert_eq!(site.control.run(&format!("run resume {id} --wait")).ok(), "Done.\n");
    assert_eq!(site.outbox(), ["once"]);
    let events = site.control.run(&format!("run logs {id} --follow")).ok();
    assert!(
        events.contains("run.cancelled") && events.trim_end().ends_with("run.completed"),
        "{events}"
    );
    assert_eq!(site.control.run(&format!("run resume {id}")).code, Some(2));
}

#[test]
fn a_worker_that_cannot_work_says_why() {
    let site = Site::new(Db::Sqlite, BOT, Model::saying(vec![]));
    let refusal = |command: &mut std::process::Command| {
        let ran = run(command);
        assert_eq!(ran.code, Some(2), "{ran:?}");
        ran.stderr
    };
    assert!(
        refusal(site.command().env("FERRULE_API_KEY", &site.control.admin_key))
            .contains("--role worker")
    );
    for (servers, expected) in [
        (json!({"mcpServers": {"a": {"command": "no-such-program"}}}), "server `a`: cannot start"),
        (
            json!({"mcpServers": {"a": {"command": "cat", "env": {"T": "${NOT_SET_ANYWHERE}"}}}}),
            "NOT_SET_ANYWHERE is not set",
        ),
        (json!({"servers": [{"command": "cat"}]}), "`name`"),
        (json!({}), "neither `servers` nor `mcpServers`"),
    ] {
        site.control.home.write("servers.json", &servers.to_string());
        assert!(refusal(&mut site.command()).contains(expected), "{servers}");
    }
}

#[test]
fn calls_that_are_approved_together_both_run() {
    let model = Model::saying(vec![Say::Calls(vec![post("a"), post("b")]), model::text("Done.")]);
    let site = Site::new(Db::Sqlite, &format!("{BOT}approval_required: [post]"), model);
    let (id, first) = (site.start("go"), site.worker());
    wait::until("the run to wait", || site.jobs("waiting").len() == 1);
    drop(first);
    site.control
        .json_lines("approval list")
        .iter()
        .for_each(|approval| site.decide(approval, true));
    let _second = site.worker();
    site.ends(&id, "completed");
    assert_eq!(site.outbox().len(), 2);
    site.control.audited("tool.denied", 0);
}

#[test]
fn a_filtered_answer_and_a_streams_lasting_error_fail_the_run_with_no_retry() {
    let model = Model::start(|asked| {
        Say::Events(match asked.prompt() {
            "filtered" => vec![
                json!({"type": "message_start", "message": {"content": [], "usage": {"input_tokens": 9}}}),
                json!({"type": "message_delta", "delta": {"stop_reason": "refusal"}}),
                json!({"type": "message_stop"}),
            ],
            _ => vec![
                json!({"type": "error", "error": {"type": "invalid_request_error", "message": "Too long."}}),
            ],
        })
    });
    let site = Site::new(Db::Sqlite, BOT, model);
    let _worker = site.worker();
    for (task, words) in [("filtered", "filter stopped the answer"), ("invalid", "400: Too long.")]
    {
        let run = site.ends(&site.start(task), "failed");
        assert!(run.to_string().contains(words), "{run:#}");
    }
    assert_eq!(site.model.asked().len(), 2);
}
