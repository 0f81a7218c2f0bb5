//! The wrappers that one client starts for an agent are one run. Here the client is the test.

use std::{process::Command, sync::Arc};

use crate::support::{Client, Control, Db, Home, Proxy, Rig, Route, Setup, message::refusal_of};

const FLOW: &str = "
allowed_tools: ['*']
approvals: {hold_seconds: 0}
budget: {max_tool_calls: 4}
airlock: {mode: enforce, flow: {untrusted: web/fetch, private: files/read, sinks: web/post}}
";

fn setup(home: &Arc<Home>, agent: &str, server: &str) -> Setup {
    Setup::new(Route::PLAIN).home(home).policy(FLOW).args(&["--agent", agent, "--name", server])
}

fn wrapper(home: &Arc<Home>, agent: &str, server: &str) -> Rig {
    setup(home, agent, server).start()
}

#[test]
fn what_is_read_through_one_server_cannot_be_posted_through_another() {
    let home = Arc::new(Home::new());
    let (mut files, mut web, mut strangers) =
        (wrapper(&home, "a", "files"), wrapper(&home, "a", "web"), wrapper(&home, "b", "web"));
    web.allowed("fetch", "{}");
    web.allowed("post", "{}");
    files.allowed("read", "{}");
    assert_eq!(
        web.refused("post", "{}", "approval_required")["findings"][0]["type"],
        "tainted_flow"
    );
    strangers.allowed("fetch", "{}");
    strangers.allowed("post", "{}");

    // Ending every wrapper sheds no label and brings no fresh budget.
    drop((files, web));
    let mut web = wrapper(&home, "a", "web");
    web.pending("post", "{}");
    web.allowed("fetch", r#"{"page": 2}"#);
    wrapper(&home, "a", "files").refused("read", "{}", "budget_exceeded");
    let mut runs: Vec<String> = home
        .journal()
        .iter()
        .filter(|record| record["agent"] == "a")
        .map(|record| record["run"].to_string())
        .collect();
    runs.dedup();
    assert_eq!(runs.len(), 1);
}

#[test]
fn a_shell_between_is_the_same_client_and_another_process_is_another() {
    let home = Arc::new(Home::new());
    let mut first = wrapper(&home, "a", "web");
    (1..=4).for_each(|page| first.allowed("fetch", &format!(r#"{{"page": {page}}}"#)));
    for (script, is_same_run) in [(r#""$@"; true"#, true), (r#"cat | "$@""#, false)] {
        let next = setup(&home, "a", "web");
        let (direct, mut shell) = (next.command(), Command::new("sh"));
        shell
            .args(["-c", script, "sh"])
            .arg(direct.get_program())
            .args(direct.get_args())
            .env("FERRULE_HOME", home.state());
        let mut proxy = Proxy::start(&mut shell);
        let mut client = Client::connect(&mut proxy, Route::PLAIN);
        client.send(&Route::PLAIN.call(1, "fetch", "{}"));
        match is_same_run {
            true => assert_eq!(refusal_of(1, &client.next()), "budget_exceeded"),
            false => assert!(next.server.next().body.contains("fetch")),
        }
    }
    wrapper(&home, "b", "web").allowed("fetch", "{}");
    assert_eq!(
        std::fs::read_dir(home.state().join("runs")).unwrap().count(),
        2,
        "the run of a client that has gone is removed"
    );
}

#[test]
fn under_control_a_label_is_shared_at_once_and_a_key_that_starts_runs_starts_one() {
    let (control, home) = (Control::start(Db::Sqlite), Arc::new(Home::new()));
    control.apply(&FLOW.replace("budget: {max_tool_calls: 4}", ""));
    let key = control
        .admin()
        .key(serde_json::json!({"role": "sidecar", "agent": "bot", "may_start_runs": true}));
    let [mut files, mut web] = ["files", "web"]
        .map(|name| control.setup(&key).home(&home).args(&["--name", name]).start());
    assert_eq!(control.admin().get("/v1/runs")["total"], 1);
    control.kill();
    web.allowed("fetch", "{}");
    files.allowed("read", "{}");
    assert_eq!(
        web.refused("post", "{}", "state_unavailable")["findings"][0]["type"],
        "tainted_flow"
    );
}
