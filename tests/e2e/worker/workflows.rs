use serde_json::{Value, json};

use super::{BOT, Site};
use crate::support::{
    Db, message,
    model::{self, Model, Say},
    on_each_database, text, wait,
};

on_each_database!(every_type_of_step_runs_and_a_waiting_branch_holds_up_no_other);

impl Site {
    fn start_workflow(&self, steps: &str) -> String {
        self.apply(&format!("name: flow\nagent: bot\n{steps}"));
        text(
            &self.control.admin().ok(
                "POST /v1/workflow-runs",
                json!({"workflow_id": "flow", "input": {"note": "plan"}}),
            )["id"],
        )
    }

    /// `step attempt status`, in the order of the alphabet.
    fn executions(&self, id: &str) -> Vec<String> {
        let line = |it: &Value| {
            format!("{} {} {}", text(&it["step_id"]), it["attempt"], text(&it["status"]))
        };
        let mut lines: Vec<String> =
            self.control.json_lines(&format!("workflow status {id}")).iter().map(line).collect();
        lines.sort();
        lines
    }
}

fn every_type_of_step_runs_and_a_waiting_branch_holds_up_no_other(db: Db) {
    let model = Model::start(|asked| match (asked.prompt(), asked.turn) {
        ("Judge: Launch on Friday.", _) if asked.tools().is_empty() => {
            model::text("```json\n{\"soon\": true}\n```")
        }
        ("Announce", 0) => Say::Calls(vec![super::post("looped")]),
        (prompt, _) => model::text(&format!("{prompt} done")),
    });
    let site = Site::new(db, BOT, model);
    site.apply("name: writer\ndefault_model: gpt-4o");
    let _worker = site.worker();
    let id = site.start_workflow(
        "steps:
- {id: fetch, type: retrieval, config: {tool_name: read_note, arguments: {name: '{{ input.note }}'}}}
- {id: judge, type: llm, depends_on: [fetch], config: {prompt: 'Judge: {{ steps.fetch.output }}'}}
- {id: soon, type: condition, depends_on: [judge], config: {expression: steps.judge.output.soon, else: [later]}}
- {id: later, type: tool, depends_on: [soon], config: {tool_name: post, arguments: {url: u, text: later}}}
- {id: ask, type: approval, depends_on: [soon], config: {message: Tell them?, tool_name: notes/post, arguments: {url: u, text: '{{ steps.fetch.output }}'}}}
- {id: announce, type: loop, depends_on: [soon], config: {prompt: Announce}}
- {id: write, type: loop, depends_on: [announce], config: {agent: writer, prompt: Write}}
output: {asked: '{{ steps.ask.output }}', written: '{{ steps.write.output }}'}",
    );
    wait::until("the other branch to end", || {
        site.executions(&id).contains(&"write 1 completed".into())
            && site.jobs("waiting").len() == 1
    });
    assert!(site.executions(&id).contains(&"ask 1 waiting_approval".into()));
    let approval = site.pending();
    assert_eq!(
        [&approval["reason"], &approval["arguments"]["arguments"]["text"]],
        ["Tell them?", "Launch on Friday."]
    );
    assert_eq!(site.outbox(), ["looped"]);
    site.decide(&approval, true);

    let run = site.ends(&id, "completed");
    assert_eq!(run["output"], json!({"asked": "In the outbox.", "written": "Write done"}));
    assert_eq!(site.outbox(), ["looped", "Launch on Friday."]);
    let completed = ["announce", "ask", "fetch", "judge", "later", "soon", "write"]
        .map(|step| format!("{step} 1 {}", if step == "later" { "skipped" } else { "completed" }));
    assert_eq!(site.executions(&id), completed);
    assert_eq!(
        site.control.admin().get(&format!("/v1/workflow-runs/{id}"))["id"],
        site.control.json_lines("workflow runs flow")[0]["id"]
    );

    let replay = message::parse(&site.control.run(&format!("run replay {id} --wait --json")).ok());
    assert_eq!(
        (&replay["output"], site.outbox().len(), site.model.asked().len()),
        (&run["output"], 2, 4)
    );
    // A fork acts, so the person is asked anew.
    site.control.run(&format!("run replay {id} --from {}", site.steps(&id).len() - 1)).ok();
    assert_eq!(site.pending()["reason"], "Tell them?");
}

#[test]
fn steps_are_retried_time_out_and_fail_the_run_which_can_be_resumed() {
    let site = Site::new(
        Db::Sqlite,
        BOT,
        Model::start(|asked| if asked.number == 0 { Say::Hang } else { model::text("Here.") }),
    );
    let _worker = site.worker();
    let id = site.start_workflow(
        "steps:
- {id: slow, type: llm, timeout_ms: 2000, retry: {max_attempts: 2, delay_ms: 1}}
- {id: denied, type: tool, on_error: continue, retry: {max_attempts: 3}, config: {tool_name: delete_note, arguments: {name: plan}}}
- {id: once, type: tool, depends_on: [slow, denied], config: {tool_name: post, arguments: {url: u, text: '{{ steps.denied.status }}'}}}
- {id: missing, type: tool, depends_on: [once], retry: {max_attempts: 2, delay_ms: 1}, config: {tool_name: read_note, arguments: {name: late}}}",
    );
    assert!(
        text(&site.ends(&id, "failed")["status_reason"])
            .starts_with("Step `missing` failed: No such file")
    );
    site.control.home.write("notes/late", "There now.");
    site.control.run(&format!("run resume {id}")).ok();
    let run = site.ends(&id, "completed");
    assert_eq!(
        (&run["output"], site.outbox()),
        (&json!({"missing": "There now."}), vec!["failed".to_owned()])
    );
    let attempts = [
        "denied 1 failed",
        "missing 1 failed",
        "missing 2 failed",
        "missing 3 completed",
        "once 1 completed",
        "slow 1 failed",
        "slow 2 completed",
    ];
    assert_eq!(site.executions(&id), attempts);
    assert_eq!(
        message::parse(&site.control.run(&format!("run replay {id} --wait --json")).ok())["output"],
        run["output"]
    );
}

#[test]
fn a_rejection_fails_the_run_and_a_cancellation_withdraws_the_question() {
    let site = Site::new(Db::Sqlite, BOT, Model::saying(vec![]));
    let _worker = site.worker();
    let steps = "steps:\n- {id: ask, type: approval}\n- {id: act, type: tool, depends_on: [ask], config: {tool_name: post, arguments: {url: u, text: t}}}";
    let rejected = site.start_workflow(steps);
    site.decide(&site.pending(), false);
    assert!(text(&site.ends(&rejected, "failed")["status_reason"]).contains("rejected"));
    let cancelled = site.start_workflow(steps);
    site.pending();
    site.control.admin().ok(&format!("POST /v1/workflow-runs/{cancelled}/cancel"), Value::Null);
    assert!(site.control.json_lines("approval list").is_empty() && site.outbox().is_empty());
}

#[test]
fn a_cycle_or_an_unknown_dependency_is_refused_at_submission_by_name() {
    let site = Site::new(Db::Sqlite, BOT, Model::saying(vec![]));
    for (dependency, expected) in
        [("two", "cycle: one -> two -> one"), ("tow", "`one` depends on `tow`")]
    {
        let steps = json!([{"id": "one", "type": "llm", "depends_on": [dependency]}, {"id": "two", "type": "llm", "depends_on": ["one"]}]);
        let (status, answer) = site
            .control
            .admin()
            .ask("POST /v1/workflows", json!({"name": "w", "definition": {"steps": steps}}));
        assert!(status == 400 && text(&answer["error"]["message"]).contains(expected), "{answer}");
        site.control.home.write("w.yaml", &json!({"steps": steps}).to_string());
        let applied = site.control.run("apply -f w.yaml");
        assert!(
            applied.code == Some(2)
                && applied.stderr.contains(expected)
                && applied.stderr.contains("w.yaml:1:"),
            "{applied:?}"
        );
    }
    assert!(site.control.json_lines("workflow list").is_empty());
}

#[test]
fn a_loop_that_is_tried_again_goes_on_from_its_last_step() {
    let model = Model::start(|asked| match (asked.turn, asked.number) {
        (0, _) => Say::Calls(vec![super::post("once")]),
        (_, 1) => Say::Fail(400, "x: y"),
        _ => model::text("Done."),
    });
    let site = Site::new(Db::Sqlite, BOT, model);
    let _worker = site.worker();
    site.ends(
        &site.start_workflow(
            "steps: [{id: work, type: loop, retry: {max_attempts: 2, delay_ms: 1}}]",
        ),
        "completed",
    );
    assert_eq!((site.outbox(), site.model.asked().len()), (vec!["once".to_owned()], 3));
}

#[test]
fn parallel_steps_wait_for_each_others_reservations_and_are_not_cut_short() {
    let site = Site::new(
        Db::Sqlite,
        &format!("{BOT}budget: {{max_output_tokens: 1100}}\nmodel_params: {{max_tokens: 1000}}"),
        Model::start(|_| model::text("Here.")),
    );
    site.apply("name: writer\ndefault_model: gpt-4o\nmodel_params: {max_tokens: 1000}");
    let _worker = site.worker();
    let step = |number: u8| {
        if number < 3 {
            json!({"id": format!("s{number}"), "type": "llm"})
        } else {
            json!({"id": format!("s{number}"), "type": "loop", "config": {"agent": "writer"}})
        }
    };
    site.ends(
        &site.start_workflow(&format!("steps: {}", (0..6).map(step).collect::<Value>())),
        "completed",
    );
    assert!(site.model.asked().iter().all(|asked| asked.text.contains("_tokens\":1000")));
}
