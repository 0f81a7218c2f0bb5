use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use super::{ECHO, attempt, until};
use crate::support::{Control, Db, on_each_database, text, wait};

on_each_database!(
    after_crashes_under_load_every_forwarded_call_is_audited_once,
    a_full_spool_refuses_calls_and_drops_nothing,
    a_stream_without_its_closing_record_is_shown_as_such
);

fn audited_numbers(control: &Control) -> Vec<u64> {
    let mut numbers: Vec<u64> = control
        .json_lines("audit list --effect allow")
        .iter()
        .filter_map(|row| row["arguments"]["n"].as_u64())
        .collect();
    numbers.sort();
    numbers
}

fn after_crashes_under_load_every_forwarded_call_is_audited_once(db: Db) {
    let control = Control::start(db);
    let (key, next, is_over) = (control.bot(ECHO), AtomicU32::new(0), AtomicBool::new(false));
    let rigs: Vec<_> = (0..3).map(|_| control.proxy(&key)).collect();
    let rigs: Vec<_> = std::thread::scope(|scope| {
        let load = |mut rig| {
            while !is_over.load(SeqCst) && next.load(SeqCst) < 8000 {
                assert_eq!(
                    attempt(&mut rig, "echo", &format!(r#"{{"n":{}}}"#, next.fetch_add(1, SeqCst))),
                    None
                );
                wait::let_reader_catch_up();
            }
            rig
        };
        let loads: Vec<_> = rigs.into_iter().map(|rig| scope.spawn(move || load(rig))).collect();
        for _ in 0..4 {
            // Just after a batch has been stored, when its answer is likeliest to be lost.
            control.admin().open("GET /v1/events?action=tool.invoked", "").message().unwrap();
            control.kill();
            control.revive();
        }
        is_over.store(true, SeqCst);
        loads.into_iter().map(|load| load.join().unwrap()).collect()
    });
    let calls = u64::from(next.load(SeqCst));
    control.audited("tool.completed", calls);
    drop(rigs);
    assert_eq!(audited_numbers(&control), (0..calls).collect::<Vec<_>>());
    control.run("audit verify").ok();
}

fn a_full_spool_refuses_calls_and_drops_nothing(db: Db) {
    let control = Control::start(db);
    let mut rig = control.setup(&control.bot(ECHO)).args(&["--journal-size", "64KiB"]).start();
    control.kill();
    let mut reasons = (0..5000).map(|n| (n, attempt(&mut rig, "echo", &format!(r#"{{"n":{n}}}"#))));
    let (calls, reason) = reasons.find(|(_, reason)| reason.is_some()).unwrap();
    assert_eq!(reason.unwrap(), "journal_unavailable");
    control.revive();
    until(&mut rig, "echo", None);
    control.audited("tool.completed", calls + 1);
    assert_eq!(audited_numbers(&control), (0..calls).collect::<Vec<_>>());
    rig.home.run(&["audit", "verify"]).ok();
}

fn a_stream_without_its_closing_record_is_shown_as_such(db: Db) {
    let control = Control::start(db);
    let mut killed = control.proxy(&control.bot(ECHO));
    control.kill();
    killed.allowed("echo", r#"{"n":7}"#);
    let home = killed.home.clone();
    drop(killed);
    control.revive();

    // The successor has a new key.
    let mut successor = control.setup(&control.bot(ECHO)).home(&home).start();
    control.audited("sidecar.interrupted", 1);
    successor.allowed("echo", r#"{"n":8}"#);
    successor.client.hang_up();
    successor.proxy.process.wait_for_exit();
    let states = || {
        control.json_lines("agent sidecars").iter().map(|it| text(&it["state"])).collect::<Vec<_>>()
    };
    assert_eq!(states(), ["closed", "interrupted"]);
    assert!(control.json_lines("agent sidecars").iter().all(|it| it["backlog"] == 0));
    assert_eq!(audited_numbers(&control), [7, 8]);
}
