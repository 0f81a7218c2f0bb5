use serde_json::json;

use super::{ECHO, attempt, until};
use crate::support::{
    Back, Control, Db, Front, LEGACY, Route, Setup, on_each_database, sql, text, wait,
};

on_each_database!(
    a_change_is_pushed_and_the_client_is_told,
    a_pause_and_a_cancel_stop_calls,
    the_cached_bundle_holds_until_it_is_stale,
    an_old_bundle_and_an_unknown_signer_are_refused,
    a_rule_ends_the_run_for_all_its_proxies,
    a_restarted_proxy_keeps_its_run,
);

fn a_change_is_pushed_and_the_client_is_told(db: Db) {
    let control = Control::start(db);
    control.home.write("shared.yaml", "allowed_tools: [other]");
    control.run("apply -f shared.yaml").ok();
    let mut rig = control.proxy(&control.bot("policy: shared"));
    let list = rig.forward(&rig.route.request(1, "tools/list", ""));
    list.outlet
        .reply(r#"{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"echo","inputSchema":{}}]}}"#);
    assert!(rig.client.next().contains(r#""tools":[]"#));

    control.run("key signing --rotate").ok();
    control.home.write("shared.yaml", ECHO);
    control.run("apply -f shared.yaml").ok();
    assert!(rig.client.next().contains("notifications/tools/list_changed"));
    rig.allowed("echo", r#"{"code":"eval(input())"}"#);

    control.admin().ok("PUT /v1/security/config", json!({"mode": "enforce"}));
    wait::until("the Airlock to enforce", || {
        attempt(&mut rig, "echo", r#"{"code":"eval(input())"}"#).as_deref() == Some("airlock")
    });
    wait::until("the sidecar's report", || {
        control.run("agent sidecars bot").ok().contains("4 of 4")
    });
}

fn a_pause_and_a_cancel_stop_calls(db: Db) {
    let control = Control::start(db);
    let mut rig = control.proxy(&control.bot(ECHO));
    control.run("agent pause bot").ok();
    until(&mut rig, "echo", Some("agent_paused"));
    assert!(
        rig.client
            .ask(&rig.route.request(2, "resources/read", r#""uri":"file:///a""#))
            .contains("agent_paused")
    );
    control.run("agent resume bot").ok();
    until(&mut rig, "echo", None);
    control.run(&format!("run cancel {}", text(&control.json_lines("run list")[0]["id"]))).ok();
    until(&mut rig, "echo", Some("run_ended"));
}

fn the_cached_bundle_holds_until_it_is_stale(db: Db) {
    let control = Control::start(db);
    let key = control.bot(ECHO);
    let start = |home| {
        Setup::new(Route::new(Front::Http, Back::Json, LEGACY))
            .control(&control.url(), &key)
            .home(home)
            .start()
    };
    let is_ready = |rig: &crate::support::Rig| {
        let mut head = rig.client.bare_head("GET");
        head.line = "GET /ready HTTP/1.1".into();
        rig.client.exchange(head, "").status == 200
    };
    let home = std::sync::Arc::new(crate::support::Home::new());
    control.kill();
    let mut first = start(&home);
    first.refused("echo", "{}", "policy_unavailable");
    assert!(!is_ready(&first));
    control.revive();
    until(&mut first, "echo", None);
    assert!(is_ready(&first));

    control.kill();
    first.allowed("echo", "{}");
    first.proxy.process.signal(rustix::process::Signal::TERM);
    first.proxy.process.wait_for_exit();
    let mut second = start(&home);
    second.allowed("echo", "{}");
    second.refused("erase", "{}", "not_allowed");

    control.revive();
    control.apply("allowed_tools: [fresh]\nmax_staleness_seconds: 1");
    until(&mut second, "fresh", None);
    control.kill();
    until(&mut second, "fresh", Some("policy_unavailable"));
    assert!(!is_ready(&second));
    control.revive();
    until(&mut second, "fresh", None);
}

fn an_old_bundle_and_an_unknown_signer_are_refused(db: Db) {
    let control = Control::start(db);
    let key = control.bot("allowed_tools: [echo, erase]");
    sql(&control.database_url(), "CREATE TABLE old AS SELECT bundle_json FROM agents").unwrap();
    control.apply(ECHO);
    let own_key = control.run("key signing").ok();
    let mut rig = control.setup(&key).args(&["--trust-key", own_key.trim()]).start();

    sql(
        &control.database_url(),
        "UPDATE agents SET bundle_json = (SELECT bundle_json FROM old), revision = revision + 1",
    )
    .unwrap();
    rig.proxy.process.wait_for_stderr("generation 1 is not after 2");
    rig.refused("erase", "{}", "not_allowed");
    rig.allowed("echo", "{}");
    control.setup(&key).home(&rig.home).start().refused("erase", "{}", "not_allowed");
    wait::until("the problem to be listed", || {
        control.run("agent sidecars").ok().contains("generation 1")
    });

    let stranger =
        ferrule_api::signing::Signer::from_seed(&ferrule_api::signing::Signer::new_seed().unwrap())
            .unwrap();
    control.setup(&key).args(&["--trust-key", &stranger.public_key()]).start().refused(
        "echo",
        "{}",
        "policy_unavailable",
    );
}

fn a_rule_ends_the_run_for_all_its_proxies(db: Db) {
    let control = Control::start(db);
    let key = control.bot(
        "allowed_tools: [echo]\nrules: [{id: trap, tools: [erase], effect: deny, end_run: true}]",
    );
    let id = text(&control.json_lines("run create --agent bot")[0]["id"]);
    let [mut one, mut other] = [(); 2].map(|()| control.setup(&key).args(&["--run", &id]).start());
    one.refused("erase", "{}", "rule_denied");
    until(&mut other, "echo", Some("run_ended"));
    assert_eq!(control.json_lines(&format!("run status {id}"))[0]["status"], "policy_blocked");
}

fn a_restarted_proxy_keeps_its_run(db: Db) {
    let control = Control::start(db);
    control.apply(ECHO);
    let key =
        control.admin().key(json!({"role": "sidecar", "agent": "bot", "may_start_runs": true}));
    let (id, home) =
        (ferrule_api::id::new("run").unwrap(), std::sync::Arc::new(crate::support::Home::new()));
    let start = || control.setup(&key).home(&home).args(&["--run", &id]).start();
    drop(start());
    let _successor = start();
    control.audited("sidecar.interrupted", 1);
    assert_eq!(control.json_lines(&format!("run status {id}"))[0]["status"], "running");
}

#[test]
fn labels_and_a_cancellation_outlast_a_crash_while_control_hangs() {
    let control = Control::start(Db::Sqlite);
    let key = control.bot("allowed_tools: [echo, fetch]\nrules: [{id: t, when: \"'untrusted' in run.labels\", effect: deny}]\nairlock: {flow: {untrusted: [fetch]}}");
    let id = text(&control.json_lines("run create --agent bot")[0]["id"]);
    let (mut labelled, mut cancelled) =
        (control.proxy(&key), control.setup(&key).args(&["--run", &id]).start());
    control.run(&format!("run cancel {id}")).ok();
    until(&mut cancelled, "echo", Some("run_ended"));
    control.process.lock().unwrap().as_ref().unwrap().signal(rustix::process::Signal::STOP);
    labelled.allowed("fetch", "{}");

    crate::support::each(
        [
            (labelled, vec![], r#"["untrusted"]"#, "rule_denied"),
            (cancelled, vec!["--run", &id], r#""run_ended":true"#, "run_ended"),
        ]
        .map(|(rig, words, cached, reason)| {
            let is_cached = |file: &std::path::PathBuf| {
                file.parent().unwrap().ends_with("bundles")
                    && std::fs::read_to_string(file).is_ok_and(|text| text.contains(cached))
            };
            wait::until("the cache", || {
                rig.home
                    .state_files()
                    .iter()
                    .any(|file| file.extension().is_some() && is_cached(file))
            });
            (rig.home.clone(), words, reason)
        }),
        |(home, words, reason)| {
            drop(control.setup(&key).home(&home).args(&words).start().refused("echo", "{}", reason))
        },
    );
}
