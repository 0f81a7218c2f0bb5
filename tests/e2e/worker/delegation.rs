use serde_json::json;

use super::{Site, post, read};
use crate::support::{
    Db, Process,
    model::{self, Model, Say},
    on_each_database, text, wait,
};

on_each_database!(a_delegate_spends_its_parents_budget_and_may_do_no_more);

const MODEL: &str = "default_model: claude-sonnet-4-20250514\n";

fn delegate(agent: &str, task: &str) -> (&'static str, serde_json::Value) {
    ("delegate", json!({"agent": agent, "task": task}))
}

fn a_delegate_spends_its_parents_budget_and_may_do_no_more(db: Db) {
    let model = Model::start(|asked| match (asked.prompt(), asked.turn) {
        ("lead", 0) => Say::Calls(vec![delegate("helper", "look"), delegate("stranger", "look")]),
        ("look", 0) => Say::Calls(vec![read(), post("wider")]),
        ("spend", 0) => Say::Calls((0..3).map(|_| delegate("helper", "for ever")).collect()),
        ("for ever", _) => Say::Calls(vec![read()]),
        _ => model::text(&asked.results().join("|")),
    });
    let site = Site::new(
        db,
        &format!(
            "{MODEL}allowed_tools: [read_note]\ndelegates: [helper]\nbudget: {{max_tool_calls: 12}}"
        ),
        model,
    );
    for name in ["helper", "stranger"] {
        site.apply(&format!("name: {name}\n{MODEL}allowed_tools: ['*']"));
    }
    // With one place, a parent that held its worker would wait for ever.
    let worker = Process::start(site.command().env("WORKER_CONCURRENCY", "1"));
    let output = text(&site.ends(&site.start("lead"), "completed")["output"]);
    let results: Vec<&str> = output.split('|').collect();
    assert!(
        results[0] == "Launch on Friday."
            && results[1].contains("agent that delegated")
            && results[2].contains("`delegates`"),
        "{results:?}"
    );
    assert!(site.outbox().is_empty());
    assert_eq!(
        site.model.asked().iter().find(|asked| asked.prompt() == "look").unwrap().tools(),
        ["read_note"]
    );

    drop(worker);
    let (_worker, spender) = (site.worker(), site.start("spend"));
    site.ends(&spender, "completed");
    let children = site.control.admin().get(&format!("/v1/runs?parent_run_id={spender}"));
    let children = children["runs"].as_array().unwrap();
    assert_eq!(super::column(children, "status"), json!(["budget_killed"; 3].to_vec()));
    assert_eq!(
        children.iter().map(|child| child["tool_calls"].as_u64().unwrap()).sum::<u64>(),
        12 - 3
    );
}

#[test]
fn what_a_delegate_reads_labels_its_parent_and_a_cancellation_reaches_it() {
    let model = Model::start(|asked| match (asked.prompt(), asked.turn) {
        ("look", 0) => Say::Calls(vec![read()]),
        ("hang", _) if asked.number < 8 => Say::Hang,
        ("look" | "hang", _) => model::text("Friday"),
        (task, 0) => Say::Calls(vec![delegate("helper", task.trim_start_matches("have it "))]),
        (_, 1) => Say::Calls(vec![post("Friday")]),
        _ => model::text(asked.results()[1]),
    });
    let rule = "rules: [{id: keep-private, tools: [post], when: '\"private\" in run.labels', effect: deny}]";
    let site = Site::new(
        Db::Sqlite,
        &format!("{MODEL}allowed_tools: [read_note, post]\ndelegates: [helper]\n{rule}"),
        model,
    );
    site.apply(&format!("name: helper\n{MODEL}allowed_tools: [read_note]\nairlock: {{flow: {{private: [read_note]}}}}"));
    let _worker = site.worker();
    assert!(
        text(&site.ends(&site.start("have it look"), "completed")["output"])
            .contains("keep-private")
    );

    let parent = site.start("have it hang");
    wait::until("the child to hang", || {
        site.model.asked().iter().any(|asked| asked.prompt() == "hang")
    });
    site.control.run(&format!("run cancel {parent}")).ok();
    site.ends(
        &text(
            &site.control.admin().get(&format!("/v1/runs?parent_run_id={parent}"))["runs"][0]["id"],
        ),
        "cancelled",
    );
    site.control.audited("model.completed", 7);
    site.ends(&site.start("look"), "completed");
    site.control.run(&format!("run resume {parent} --wait")).ok();
    let children = site.control.admin().get(&format!("/v1/runs?parent_run_id={parent}"));
    assert_eq!(super::column(children["runs"].as_array().unwrap(), "status"), json!(["completed"]));
}

#[test]
fn a_change_to_the_parents_policy_binds_a_delegate_under_way() {
    let model = Model::start(|asked| match (asked.prompt(), asked.results().last()) {
        ("lead", None) => Say::Calls(vec![delegate("helper", "post")]),
        ("post", None | Some(&"In the outbox.")) => Say::Calls(vec![post(&asked.turn.to_string())]),
        (_, last) => model::text(last.unwrap()),
    });
    let roomy = "max_iterations: 5000\nbudget: {max_tool_calls: 5000, max_input_tokens: 9000000, max_total_tokens: 9000000}\nallowed_tools: [post]";
    let site = Site::new(Db::Sqlite, &format!("{MODEL}{roomy}\ndelegates: [helper]"), model);
    site.apply(&format!("name: helper\n{MODEL}{roomy}"));
    let (_worker, id) = (site.worker(), site.start("lead"));
    wait::until("the first post", || !site.outbox().is_empty());
    site.control.apply(&format!("{MODEL}{roomy}\ndelegates: [helper]\ndenied_tools: [post]"));
    assert!(text(&site.ends(&id, "completed")["output"]).contains("denies this tool"));
}
