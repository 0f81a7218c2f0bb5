//! A database of each released schema opens whole.

use serde_json::json;

use super::ECHO;
use crate::support::{Control, Db, on_each_database, sql};

on_each_database!(a_database_of_the_first_schema_opens_whole);

/// Undoes what the later migrations make.
fn back_to_the_first() -> String {
    let later = (2..).map_while(|number| {
        std::fs::read_to_string(format!(
            "{}/control/migrations/{number}.sql",
            env!("CARGO_MANIFEST_DIR")
        ))
        .ok()
    });
    let undo = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        ["CREATE", "UNIQUE", kind, name, ..] | ["CREATE", kind, name, ..] => {
            Some(format!("DROP {kind} {name};"))
        }
        ["ALTER", "TABLE", table, "ADD", "COLUMN", column, ..] => {
            Some(format!("ALTER TABLE {table} DROP COLUMN {column};"))
        }
        _ => None,
    };
    later.collect::<String>().lines().rev().filter_map(undo).collect::<String>()
        + "DELETE FROM _sqlx_migrations WHERE version > 1"
}

fn a_database_of_the_first_schema_opens_whole(db: Db) {
    let control = Control::start(db);
    let mut rig = control.proxy(&control.bot(&format!("{ECHO}\nbudget: {{max_tool_calls: 2}}")));
    rig.allowed("echo", "{}");
    control.audited("tool.completed", 1);
    let stored = || {
        ["/v1/runs", "/v1/registry/agents", "/v1/audit?action=tool.invoked"]
            .map(|path| control.admin().get(path))
    };
    let before = stored();
    control.kill();
    sql(&control.database_url(), &back_to_the_first()).unwrap();
    control.revive();
    assert_eq!(stored(), before);
    assert_eq!(control.admin().get("/v1/usage")["total"]["allowed"], 1);
    super::until(&mut rig, "echo", None);
    super::until(&mut rig, "echo", Some("budget_exceeded"));
    control.run("audit verify").ok();
    control
        .admin()
        .ok("POST /v1/runs", json!({"agent_id": "bot", "input": {}, "config": {"model": "m"}}));
    assert_eq!(control.admin().get("/v1/jobs")["total"], 1);
}
