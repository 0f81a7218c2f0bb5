//! Every call is on record before it runs, and the record can be trusted.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::message::{parse, refusal_of, text_response};
use crate::support::{Home, Rig, Route, Setup, each, run, wait};

fn calls(home: &Home) -> Vec<Value> {
    home.journal().into_iter().filter(|record| record["kind"] == "call").collect()
}

fn segments(home: &Home) -> Vec<PathBuf> {
    let is_segment = |path: &PathBuf| path.extension().is_some_and(|end| end == "jsonl");
    home.state_files().into_iter().filter(is_segment).collect()
}

fn stop(rig: &mut Rig, signal: Signal) {
    rig.proxy.process.signal(signal);
    rig.proxy.process.wait_for_exit();
}

#[test]
fn a_call_is_recorded_before_it_is_answered_and_its_outcome_after() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).args(&["--agent", "tester"]).start();
        let call = rig.forward(&route.call(1, "echo", r#"{"n":9007199254740993}"#));
        let [record] = &calls(&rig.home)[..] else { panic!("not one record") };
        assert_eq!((&record["agent"], &record["tool"]), (&json!("tester"), &json!("echo")));
        assert_eq!(record["arguments"], json!({"n": 9007199254740993_u64}));
        assert_eq!(record["decision"]["effect"], "allow");
        assert_eq!(record["outcome"], Value::Null);

        rig.answer(&call, &text_response(1, "done"));
        let record = calls(&rig.home).remove(0);
        assert_eq!(record["outcome"], "ok");
        assert!(record["duration_us"].as_u64().unwrap() > 0, "{record}");

        rig.client.ask(&route.call(2, "erase", "{}"));
        assert_eq!(calls(&rig.home)[1]["decision"]["reason_code"], "denied");
    });
}

#[test]
fn every_call_that_the_server_saw_is_on_record_after_kill_9() {
    each(["grouped", "always"], |fsync| {
        let route = Route::PLAIN;
        let mut rig = Setup::new(route).args(&["--fsync", fsync]).start();
        let burst: Vec<_> =
            (0..100).map(|n| route.call(n, "echo", &format!(r#"{{"n":{n}}}"#))).collect();
        rig.client.send(&burst.join("\n"));
        let mut seen: Vec<_> = (0..10).map(|_| rig.server.next()).collect();
        stop(&mut rig, Signal::KILL);
        wait::until("the server to end", || rig.server.peers() == 0);
        seen.extend(std::iter::from_fn(|| rig.server.try_next()));

        let recorded = calls(&rig.home);
        // The last line may have been cut short by the kill.
        for call in seen.iter().filter_map(|call| serde_json::from_str::<Value>(&call.body).ok()) {
            let arguments = &call["params"]["arguments"];
            assert!(recorded.iter().any(|record| record["arguments"] == *arguments), "{call}");
        }
        rig.home.run(&["audit", "verify"]).ok();
    });
}

#[test]
fn a_torn_tail_costs_no_whole_record() {
    let mut rig = Rig::start(Route::PLAIN);
    rig.assert_clear();
    stop(&mut rig, Signal::KILL);
    let mut last =
        OpenOptions::new().append(true).open(segments(&rig.home).pop().unwrap()).unwrap();
    last.write_all(br#"{"v":1,"seq":"#).unwrap();

    Setup::new(Route::PLAIN).home(&rig.home).start().assert_clear();
    assert_eq!(calls(&rig.home).len(), 2);
    rig.home.run(&["audit", "verify"]).ok();
}

#[test]
fn several_proxies_share_one_home() {
    let home = Arc::new(Home::new());
    // They start one by one, since each writes the same policy file.
    let rigs = ["a", "b", "c", "d"]
        .map(|agent| Setup::new(Route::PLAIN).home(&home).args(&["--agent", agent]).start());
    std::thread::scope(|scope| {
        for mut rig in rigs {
            scope.spawn(move || (0..25).for_each(|_| drop(rig.assert_clear())));
        }
    });
    let recorded = calls(&home);
    for agent in ["a", "b", "c", "d"] {
        assert_eq!(recorded.iter().filter(|call| call["agent"] == agent).count(), 25, "{agent}");
    }
    home.run(&["audit", "verify"]).ok();
}

#[test]
fn the_proxy_does_not_start_without_a_journal() {
    let setup = Setup::new(Route::PLAIN);
    setup.home.write("state", "a file where the folder should be");
    let ran = run(&mut setup.command());
    assert_eq!(ran.code, Some(2));
    assert!(ran.stderr.contains("FERRULE_HOME"), "{ran:?}");
    assert_eq!(setup.server.connections(), 0);
}

#[test]
fn a_call_that_cannot_be_recorded_is_refused() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        rig.assert_clear();
        // Permissions would not stop root, so the folder is taken away.
        fs::rename(rig.home.state(), rig.home.path("moved")).unwrap();
        rig.home.write("state", "a file where the folder was");
        // The journal looks for its file once a millisecond.
        std::thread::sleep(Duration::from_millis(5));
        let answer = rig.client.ask(&route.call(1, "echo", "{}"));
        assert_eq!(refusal_of(1, &answer), "journal_unavailable");
        rig.round_trip(&route.request(2, "ping", ""));
    });
}

#[test]
fn no_secret_is_stored_or_logged_and_only_the_owner_can_read_the_state() {
    let secrets = [
        ["AKIA", "QRSTUVWX23456789"].concat(),
        ["ghp", &"aB3x".repeat(9)].join("_"),
        ["jo.doe", "mail.example.com"].join("@"),
        "4242".repeat(4),
        ["219", "09", "9999"].join("-"),
        ["plain", "words"].join("-"),
        ["db", "pass", "77"].concat(),
        "MIIEv".repeat(12),
    ];
    let [aws, github, mail, card, ssn, password, in_url, key] = &secrets;
    let label = ["PRIVATE", "KEY"].join(" ");
    let arguments = json!({
        "note": format!("kept {aws} and {github}, to {mail}, card {card}, number {ssn}"),
        "nested": [{"password": password, mail: 1}],
        "database": format!("postgres://app:{in_url}@localhost/app"),
        "file": format!("-----BEGIN {label}-----\n{key}\n-----END {label}-----"),
    })
    .to_string();

    let mut rig = Rig::start(Route::PLAIN);
    let call = rig.forward(&rig.route.call(1, "echo", &arguments));
    rig.answer(&call, &text_response(1, aws));
    rig.client.ask(&rig.route.call(2, "erase", &arguments));
    rig.client.ask(&rig.route.call(3, github, "{}"));
    rig.client.ask(&rig.route.call(4, "echo", &format!(r#"{{"{aws}":1,"{aws}":2}}"#)));
    stop(&mut rig, Signal::TERM);

    let mut written = rig.proxy.process.stderr();
    for path in rig.home.state_files() {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
        written += &String::from_utf8_lossy(&fs::read(path).unwrap());
    }
    assert!(written.contains("kept "), "the arguments were not recorded at all");
    for secret in &secrets {
        assert!(!written.contains(secret), "{secret} in {written}");
    }
}

#[test]
fn verify_names_the_first_altered_record() {
    let mut rig = Rig::start(Route::PLAIN);
    for word in ["first", "second", "third"] {
        rig.round_trip(&rig.route.call(1, "echo", &format!(r#"{{"word":"{word}"}}"#)));
    }
    stop(&mut rig, Signal::TERM);
    rig.home.run(&["audit", "verify"]).ok();

    let altered = &calls(&rig.home)[1];
    let segment = segments(&rig.home).remove(0);
    let text = fs::read_to_string(&segment).unwrap();
    fs::write(segment, text.replace("second", "SECOND").replace("third", "THIRD")).unwrap();
    let ran = rig.home.run(&["audit", "verify"]);
    assert_eq!(ran.code, Some(1), "{ran:?}");
    let report = ran.stdout + &ran.stderr;
    assert!(report.contains(&format!("record {}", altered["seq"])), "{report}");
}

#[test]
fn records_are_capped_and_the_journal_rotates_within_its_size() {
    const LIMIT: u64 = 256 * 1024;
    let mut rig = Setup::new(Route::PLAIN).args(&["--journal-size", "256KiB"]).start();
    let call = |rig: &mut Rig, n: usize, size: usize| {
        let arguments = json!({"n": n, "text": "word ".repeat(size / 5)}).to_string();
        rig.round_trip(&rig.route.call(n, "echo", &arguments));
    };
    let stored = |home: &Home| -> u64 {
        segments(home).iter().map(|path| path.metadata().unwrap().len()).sum()
    };
    call(&mut rig, 0, 1024 * 1024);
    assert!(stored(&rig.home) < LIMIT / 4, "one record of {} bytes", stored(&rig.home));
    (1..=400).for_each(|n| call(&mut rig, n, 1000));
    stop(&mut rig, Signal::TERM);

    assert!(stored(&rig.home) <= LIMIT, "{} bytes", stored(&rig.home));
    rig.home.run(&["audit", "verify"]).ok();
    let exported = rig.home.run(&["audit", "export"]).ok();
    let kept: Vec<_> =
        exported.lines().filter_map(|line| parse(line)["arguments"]["n"].as_u64()).collect();
    assert!(kept[0] > 1);
    assert_eq!(kept, (kept[0]..=400).collect::<Vec<_>>());
}
