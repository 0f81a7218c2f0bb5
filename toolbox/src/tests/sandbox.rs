//! Each test passes without looking where the kernel cannot enforce what it checks.

use serde_json::json;

use super::{Site, assert_has};
use crate::child::shortfall;

fn can_confine() -> bool {
    shortfall().inspect(|shortfall| eprintln!("skipped: {shortfall}")).is_none()
}

/// The attempts that succeed, out of some shell commands.
async fn permitted(site: &Site, flags: &[&str], attempts: &[&str]) -> Vec<String> {
    let line = |attempt| format!("({attempt}) >/dev/null 2>&1 && echo '{attempt}'\n");
    let script = attempts.iter().map(line).collect::<String>() + "true";
    let answer = site.serve_script(&script, flags).await.ok("run_pytest", json!({})).await;
    answer.lines().skip(1).map(String::from).collect()
}

#[tokio::test]
async fn files_outside_the_workspace_need_a_grant() {
    if !can_confine() {
        return;
    }
    let site = Site::new();
    site.write("../a/file", "");
    site.write("../b/file", "");
    let attempts = ["touch here", "cat ../a/file", "touch ../b/new", "touch ../a/new", "ls .."];
    assert_eq!(permitted(&site, &[], &attempts).await, attempts[..1]);
    let flags = ["--allow-read", &site.absolute("../a"), "--allow-write", &site.absolute("../b")];
    assert_eq!(permitted(&site, &flags, &attempts).await, attempts[..3]);
}

#[tokio::test]
async fn toolchains_are_readable_but_not_the_home_around_them() {
    if !can_confine() {
        return;
    }
    let mut site = Site::new();
    let files = [
        ".cargo/registry/crate",
        ".local/bin/tool",
        ".local/lib/library",
        ".cargo/credentials.toml",
        ".local/share/keyring",
        ".ssh/key",
    ];
    files.iter().for_each(|file| site.write(&format!("../home/{file}"), ""));
    site.write("planted/bin/tool", "");
    site.link("planted/lib", site.path("../home/.ssh"));
    site.set_env("HOME", site.path("../home"));
    site.set_env("CARGO_HOME", site.path("../home/.cargo"));
    let path = ["../home", "../home/.cargo/bin", "../home/.local/bin", "planted/bin"];
    site.set_env("PATH", path.map(|folder| site.absolute(folder)).join(":") + ":/usr/bin:/bin");
    let attempts = files.map(|file| format!("cat ../home/{file}"));
    let attempts = attempts.each_ref().map(String::as_str);
    assert_eq!(permitted(&site, &[], &attempts).await, attempts[..3]);
}

#[tokio::test]
async fn the_servers_environment_is_out_of_reach() {
    if can_confine() {
        let attempts = ["cat /proc/self/environ", "cat /proc/$PPID/environ"];
        assert_eq!(permitted(&Site::new(), &[], &attempts).await, attempts[..1]);
    }
}

#[tokio::test]
async fn tcp_needs_a_grant() {
    if !can_confine() {
        return;
    }
    let site = Site::new();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let script = format!(
        "python3 -c \"import socket; socket.create_connection(('127.0.0.1', {port})); print('in')\""
    );
    site.serve_script(&script, &[]).await.fails("run_pytest", json!({}), "PermissionError").await;
    let tests = site.serve(&["tests", "--allow-network"]).await;
    assert_has(&tests.ok("run_pytest", json!({})).await, "\nin");
}
