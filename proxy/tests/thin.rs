//! The binary for images. Having this test also makes cargo build it, for the end-to-end tests of pods.
#![cfg(test)]

use std::process::Command;

#[test]
fn it_copies_itself_for_another_container_to_run() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("copy");
    assert!(
        Command::new(env!("CARGO_BIN_EXE_ferrule-proxy"))
            .args(["bridge", "--copy-to"])
            .arg(&copy)
            .status()
            .unwrap()
            .success()
    );
    assert!(
        Command::new(copy).arg("--version").output().unwrap().stdout.starts_with(b"ferrule-proxy ")
    );
}
