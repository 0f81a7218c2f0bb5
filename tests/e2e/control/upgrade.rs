//! A database of each released schema opens whole.

use serde_json::json;

use super::ECHO;
use crate::support::{Control, Db, on_each_database, sql};

on_each_database!(a_database_of_the_first_schema_opens_whole);

const BACK_TO_THE_FIRST: &str = "DROP TABLE vault_keys; DROP TABLE jobs; DROP TABLE job_waits; DROP TABLE run_bounds; DROP TABLE checkpoints;
    DROP TABLE executions; ALTER TABLE escrow DROP COLUMN reserved; DROP INDEX runs_by_workflow; ALTER TABLE sidecars DROP COLUMN driven_flag;
    ALTER TABLE runs DROP COLUMN output_json; ALTER TABLE runs DROP COLUMN workflow_id; ALTER TABLE runs DROP COLUMN replay_of;
    ALTER TABLE runs DROP COLUMN waited_ms; ALTER TABLE runs DROP COLUMN waited_until_at; DELETE FROM _sqlx_migrations WHERE version > 1";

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
    sql(&control.database_url(), BACK_TO_THE_FIRST).unwrap();
    control.revive();
    assert_eq!(stored(), before);
    super::until(&mut rig, "echo", None);
    super::until(&mut rig, "echo", Some("budget_exceeded"));
    control.run("audit verify").ok();
    control
        .admin()
        .ok("POST /v1/runs", json!({"agent_id": "bot", "input": {}, "config": {"model": "m"}}));
    assert_eq!(control.admin().get("/v1/jobs")["total"], 1);
}
