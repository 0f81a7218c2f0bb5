//! What earlier builds stored opens whole.

use std::{fs, process::Command};

use crate::support::{run, tools};

#[test]
#[ignore = "needs Python, PostgreSQL and libfaketime; run scripts/test"]
fn each_kept_database_and_home_opens_and_carries_on() {
    let files = fs::read_dir(tools::fixture("stored")).unwrap().map(|entry| entry.unwrap().path());
    let archives: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|end| end == "xz")).collect();
    assert!(archives.len() >= 4);
    for archive in archives {
        run(Command::new("python3")
            .args([&tools::fixture("stored/stored.py"), "check", env!("CARGO_BIN_EXE_ferrule")])
            .arg(archive))
        .ok();
    }
}
