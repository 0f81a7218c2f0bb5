use serde_json::json;

use super::{BOT, Site, column, post, read};
use crate::support::{
    Db, message,
    model::{self, Model, Say},
    on_each_database, text,
};

on_each_database!(a_run_is_replayed_redone_forked_and_compared);

fn a_run_is_replayed_redone_forked_and_compared(db: Db) {
    let model = Model::start(|asked| match asked.turn {
        0 => Say::Calls(vec![post("once")]),
        1 => Say::Calls(vec![read()]),
        _ => model::text(&format!(
            "{} {}",
            asked.body["model"].as_str().unwrap(),
            asked.text.contains("Shout")
        )),
    });
    let site = Site::new(db, &format!("{BOT}models: [claude-*, gpt-4o]"), model);
    let _worker = site.worker();
    let id = site.start("go");
    let original = site.ends(&id, "completed");
    let replay = |options: &str| {
        message::parse(&site.control.run(&format!("run replay {id} --wait --json{options}")).stdout)
    };
    let compare = |other: &serde_json::Value| {
        site.control.run(&format!("run compare {id} {}", text(&other["id"])))
    };

    let whole = replay("");
    assert_eq!(
        [&whole["output"], &whole["replay_of"], &whole["cost_cents"]],
        [&original["output"], &json!(id), &json!(0)]
    );
    assert_eq!(
        column(&site.steps(&text(&whole["id"])), "output"),
        column(&site.steps(&id), "output")
    );
    assert!(compare(&whole).ok().ends_with("0 of 5 steps differ.\n"));
    assert!(
        text(&replay(" --task other")["status_reason"])
            .contains("at `turn/1` it asks something else")
    );
    assert_eq!((site.model.asked().len(), site.outbox().len()), (3, 1));

    site.control.home.write("notes/plan", "Launch on Monday.");
    let again = &replay(" --step 4")["output"];
    assert_eq!(
        [&again["same"], &again["recorded"]["output"], &again["now"]["output"]],
        [&json!(false), &json!("Launch on Friday."), &json!("Launch on Monday.")]
    );
    assert_eq!(replay(" --step 5")["output"]["same"], true);

    let fork = replay(" --from 4 --model gpt-4o --system-prompt Shout");
    assert_eq!((&fork["output"], site.outbox().len()), (&json!("gpt-4o true"), 1));
    assert_eq!(
        site.model.asked().pop().unwrap().results(),
        ["In the outbox.", "Launch on Friday."]
    );
    let different = compare(&replay(" --from 2"));
    assert!(
        different.code == Some(1)
            && different
                .stdout
                .contains("turn/2/call/1: they asked the same, and got different results"),
        "{different:?}"
    );

    // What is done again is decided again.
    site.control.apply(&format!("{BOT}denied_tools: [post]"));
    assert!(text(&replay(" --step 2")["output"]["now"]["error"]).contains("denies this tool"));
    assert!(
        site.control
            .run(&format!("run replay {id} --step 9"))
            .stderr
            .contains("step 9 has no checkpoint")
    );

    site.control.admin().ok("POST /v1/audit/prune", json!({"before": jiff::Timestamp::now()}));
    assert!(site.control.run(&format!("run replay {id}")).stderr.contains("is pruned"));
}
