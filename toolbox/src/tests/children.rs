use std::{path::Path, process::Command, time::Duration};

use rmcp::{
    model::{CallToolRequest, CallToolRequestParams, ClientRequest},
    service::{PeerRequestOptions, RequestHandle},
};
use serde_json::json;

use super::{Client, Site, assert_has};

const STUBBORN: &str = "trap '' TERM; sleep 60 & echo $! > draft; mv draft pid; echo began; wait";

async fn eventually(condition: impl Fn() -> bool) {
    for _ in 0..500 {
        if condition() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("the condition never held");
}

async fn assert_grandchild_dies(site: &Site) {
    let pid = site.read("pid");
    eventually(|| match std::fs::read_to_string(format!("/proc/{}/stat", pid.trim())) {
        // Where nothing reaps orphans, a dead one stays as a zombie.
        Ok(stat) => stat.contains(") Z"),
        Err(_) => {
            let probe = Command::new("sh").args(["-c", "kill -0 $0", pid.trim()]).output();
            !probe.unwrap().status.success()
        }
    })
    .await;
}

async fn begin_run(site: &Site, tests: &Client) -> RequestHandle<rmcp::RoleClient> {
    let call = CallToolRequest::new(CallToolRequestParams::new("run_pytest"));
    let request = ClientRequest::CallToolRequest(call);
    let handle = tests.0.send_cancellable_request(request, PeerRequestOptions::no_options()).await;
    eventually(|| site.path("pid").exists()).await;
    handle.unwrap()
}

#[tokio::test]
async fn a_time_out_kills_grandchildren() {
    let site = Site::new();
    let tests = site.serve_script(STUBBORN, &["--timeout", "1"]).await;
    assert_has(&tests.fails("run_pytest", json!({}), "time limit of 1 s").await, "began");
    assert_grandchild_dies(&site).await;
}

#[tokio::test]
async fn cancelling_kills_grandchildren() {
    let site = Site::new();
    let tests = site.serve_script(STUBBORN, &[]).await;
    begin_run(&site, &tests).await.cancel(None).await.unwrap();
    assert_grandchild_dies(&site).await;
}

#[test]
fn stopping_the_server_kills_grandchildren() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (site, server) = (Site::new(), runtime());
    let _in_flight = server.block_on(async {
        let tests = site.serve_script(STUBBORN, &[]).await;
        (begin_run(&site, &tests).await, tests)
    });
    server.shutdown_background();
    runtime().block_on(assert_grandchild_dies(&site));
}

#[tokio::test]
async fn a_finished_run_leaves_nothing_behind() {
    let site = Site::new();
    let tests = site.serve_script("cat; sleep 60 & echo $! > pid", &[]).await;
    tests.ok("run_pytest", json!({})).await;
    assert_grandchild_dies(&site).await;
}

#[tokio::test]
async fn a_failure_gives_the_exit_code_and_the_end_of_the_output() {
    let site = Site::new();
    let script = "yes | head -c 5000000; echo last; echo complaint >&2; exit 3";
    let tests = site.serve_script(script, &["--max-output", "105"]).await;
    let error = tests.fails("run_pytest", json!({}), "exit code 3").await;
    assert_has(&error, "complaint\n[4999900 earlier bytes left out]");
    assert!(error.ends_with("y\nlast\n") && error.len() < 200, "{error}");
}

#[tokio::test]
async fn the_environment_is_clean() {
    let mut site = Site::new();
    site.set_env("API_TOKEN", "hidden");
    site.set_env("WANTED", "yes");
    let tests = site.serve_script("touch ~/x $TMPDIR/y && env", &["--pass-env", "WANTED"]).await;
    let variables = tests.ok("run_pytest", json!({})).await;
    assert_has(&variables, "WANTED=yes");
    assert!(!variables.contains("hidden"), "{variables}");
    let home = variables.lines().find_map(|line| line.strip_prefix("HOME=")).unwrap();
    assert!(!Path::new(home).exists(), "{home} outlived the run");
}
