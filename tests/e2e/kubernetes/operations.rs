//! The commands of docs/operations.md, as they stand there.

use std::{path::Path, process::Command};

use serde_json::Value;

use crate::support::{Control, Db, Ran, on_each_database, run, sql, tools};

on_each_database!(the_guides_backup_comes_back_whole);

/// Runs the first block of commands under a heading.
fn follow(control: &Control, heading: &str, database_url: &str) -> Ran {
    let guide = std::fs::read_to_string(tools::in_repository("docs/operations.md")).unwrap();
    let commands = guide
        .split_once(&format!("# {heading}\n"))
        .unwrap()
        .1
        .split("```")
        .nth(1)
        .unwrap()
        .trim_start_matches("sh");
    let path = format!(
        "{}:{}",
        Path::new(env!("CARGO_BIN_EXE_ferrule")).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let (mut shell, like) = (Command::new("sh"), control.command());
    shell
        .envs(like.get_envs().filter_map(|(name, value)| Some((name, value?))))
        .current_dir(control.home.path(""));
    run(shell.env("PATH", path).env("DATABASE_URL", database_url).args(["-ec", commands]))
}

fn the_guides_backup_comes_back_whole(db: Db) {
    let control = Control::start(db);
    let mut rig = control.proxy(&control.bot("allowed_tools: [echo]"));
    rig.allowed("echo", "{}");
    control.audited("tool.completed", 1);
    drop(rig);
    let stored = || -> [Value; 2] {
        ["/v1/registry/agents", "/v1/audit?action=tool.invoked"]
            .map(|path| control.admin().get(path))
    };
    let (name, url, before) = (
        if db == Db::Sqlite { "SQLite" } else { "PostgreSQL" },
        if db == Db::Sqlite { String::new() } else { control.database_url() },
        stored(),
    );
    follow(&control, &format!("Backing up {name}"), &url).ok();
    control.apply("allowed_tools: []");
    if db == Db::Sqlite {
        assert!(follow(&control, "Restoring SQLite", &url).stderr.contains("stop it first"));
    }
    control.kill();
    if db == Db::Postgres {
        sql(&url, "DROP SCHEMA public CASCADE; CREATE SCHEMA public").unwrap();
    }
    follow(&control, &format!("Restoring {name}"), &url).ok();
    control.revive();
    assert_eq!(stored(), before);
    follow(&control, "Checking the result", &url).ok();
}
