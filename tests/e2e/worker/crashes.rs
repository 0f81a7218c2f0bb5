use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use rustix::process::Signal;
use serde_json::json;

use super::{BOT, Site, post, read};
use crate::support::{
    Db, Process,
    model::{self, Model, Say},
    on_each_database, text, wait,
};

on_each_database!(a_worker_killed_at_each_step_boundary_gives_the_same_result);

const STEP: &str = r#""step":{"#;

/// Stands between a worker and control, and stops all traffic at one request.
struct Trap {
    url: String,
    has_sprung: Arc<AtomicBool>,
}

impl Trap {
    /// At the `nth` request that holds `words`, which control gets only if it `arrives`.
    fn set(control: SocketAddr, words: String, nth: usize, arrives: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let trap = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            has_sprung: Arc::default(),
        };
        let (has_sprung, seen) = (trap.has_sprung.clone(), Arc::new(AtomicUsize::new(0)));
        thread::spawn(move || {
            for worker in listener.incoming().flatten() {
                let (control, is_caught) =
                    (TcpStream::connect(control).unwrap(), Arc::new(AtomicBool::new(false)));
                let (sprung, caught, seen, words) =
                    (has_sprung.clone(), is_caught.clone(), seen.clone(), words.clone());
                pipe(&worker, &control, move |bytes| {
                    if String::from_utf8_lossy(bytes).contains(&words)
                        && seen.fetch_add(1, SeqCst) + 1 == nth
                    {
                        if arrives { &caught } else { &sprung }.store(true, SeqCst);
                    }
                    !sprung.load(SeqCst)
                });
                let sprung = has_sprung.clone();
                pipe(&control, &worker, move |_| {
                    !(sprung.fetch_or(is_caught.load(SeqCst), SeqCst) || is_caught.load(SeqCst))
                });
            }
        });
        trap
    }
}

fn pipe(from: &TcpStream, to: &TcpStream, passes: impl Fn(&[u8]) -> bool + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let _ = passes(&buffer[..count]).then(|| to.write_all(&buffer[..count]));
        }
        let _ = to.shutdown(std::net::Shutdown::Both);
    });
}

impl Site {
    /// Starts a run, and kills its worker at one request to control.
    fn crash(&self, task: &str, words: &str, nth: usize, arrives: bool) -> String {
        let trap = Trap::set(self.control.cable.address, words.into(), nth, arrives);
        let (id, _killed_when_dropped) = (
            self.start(task),
            Process::start(
                self.command().env("CONTROL_PLANE_URL", &trap.url).env("WORKER_LEASE_MS", "500"),
            ),
        );
        wait::until("the worker to reach the trap", || trap.has_sprung.load(SeqCst));
        id
    }

    fn successor(&self) -> Process {
        Process::start(self.command().env("WORKER_LEASE_MS", "1000"))
    }
}

/// Seven steps, of which two have an effect. The answer holds every result.
fn errand() -> Model {
    Model::start(|asked| match asked.turn {
        0 => Say::Calls(vec![post(&format!("{}-first", asked.prompt()))]),
        1 => Say::Calls(vec![read()]),
        2 => Say::Calls(vec![post(&format!("{}-second", asked.prompt()))]),
        _ => model::text(&asked.results().join(" ")),
    })
}

const RESULT: &str = "In the outbox. Launch on Friday. In the outbox.";

fn a_worker_killed_at_each_step_boundary_gives_the_same_result(db: Db) {
    // The budget has nothing to spare for what a dead worker held.
    let site = Site::new(db, &format!("{BOT}budget: {{max_tool_calls: 3}}"), errand());
    for boundary in 0..=7 {
        let (words, nth) = if boundary == 0 { ("/brief", 1) } else { (STEP, boundary) };
        let id = site.crash(&format!("run{boundary}"), words, nth, true);
        let _successor = site.successor();
        let run = site.ends(&id, "completed");
        assert_eq!(
            [&run["output"], &run["step_count"], &run["input_tokens"]],
            [&json!(RESULT), &json!(7), &json!(400)],
            "after step {boundary}"
        );
    }
    let expected: Vec<String> = (0..=7)
        .flat_map(|run| ["first", "second"].map(|post| format!("run{run}-{post}")))
        .collect();
    assert_eq!((site.outbox(), site.model.asked().len()), (expected, 8 * 4));
    site.control.audited("run.reclaimed", 8);
    site.control.audited("approval.requested", 0);
}

#[test]
fn a_call_whose_outcome_is_unknown_is_repeated_only_if_it_is_idempotent_or_a_person_says_so() {
    let site = Site::new(Db::Sqlite, BOT, errand());
    let read_again = site.crash("read", STEP, 4, false);
    let successor = site.successor();
    assert_eq!(site.ends(&read_again, "completed")["output"], RESULT);
    drop(successor);

    // The post has run in the first of these, and has not in the second. Control cannot tell.
    for (task, words, nth, arrives, approved) in
        [("ran", STEP, 2, false, false), ("unsent", "/started", 1, true, true)]
    {
        let id = site.crash(task, words, nth, arrives);
        let _successor = site.successor();
        let approval = site.pending();
        assert!(
            text(&approval["reason"]).contains("may have run already")
                && approval["arguments"]["text"] == format!("{task}-first")
        );
        site.decide(&approval, approved);
        let output = text(&site.ends(&id, "completed")["output"]);
        assert_eq!(output.contains("whether it took effect is not known"), !approved, "{output}");
    }
    assert_eq!(
        site.outbox(),
        ["read-first", "read-second", "ran-first", "ran-second", "unsent-first", "unsent-second"]
    );
}

#[test]
fn a_worker_that_was_frozen_past_its_lease_does_nothing_more() {
    let go_on = Arc::new(AtomicBool::new(false));
    let may_answer = go_on.clone();
    let model = Model::start(move |asked| {
        wait::until("the test", || asked.number > 0 || may_answer.load(SeqCst));
        if asked.turn == 0 {
            Say::Calls(vec![post(&format!("asked-{}", asked.number))])
        } else {
            model::text("Done.")
        }
    });
    let site = Site::new(Db::Sqlite, BOT, model);
    let (id, frozen) =
        (site.start("go"), Process::start(site.command().env("WORKER_LEASE_MS", "500")));
    wait::until("the first request", || site.model.asked().len() == 1);
    frozen.signal(Signal::STOP);
    let _successor = site.successor();
    site.ends(&id, "completed");
    go_on.store(true, SeqCst);
    frozen.signal(Signal::CONT);
    site.control.audited("sidecar.close", 2);
    assert_eq!(
        (site.outbox(), site.run(&id)["status"].clone()),
        (vec!["asked-1".to_owned()], json!("completed"))
    );
}

#[test]
fn a_run_outlasts_a_restart_of_control_and_a_worker_that_is_told_to_stop() {
    let stage = Arc::new(AtomicUsize::new(0));
    let reached = stage.clone();
    let model = Model::start(move |asked| {
        wait::until("the test", || reached.load(SeqCst) > asked.turn);
        if asked.turn < 2 {
            Say::Calls(vec![post(&asked.turn.to_string())])
        } else {
            model::text("Done.")
        }
    });
    let site = Site::new(Db::Sqlite, BOT, model);
    let (id, mut first) = (site.start("go"), site.worker());
    wait::until("the first request", || site.model.asked().len() == 1);
    site.control.kill();
    stage.store(1, SeqCst);
    site.control.revive();
    wait::until("the second request", || site.model.asked().len() == 2);
    first.signal(Signal::TERM);
    wait::let_reader_catch_up();
    stage.store(3, SeqCst);
    assert!(first.wait_for_exit().success());
    let _second = site.worker();
    site.ends(&id, "completed");
    assert_eq!(
        (site.outbox(), site.model.asked().len()),
        (vec!["0".to_owned(), "1".to_owned()], 3)
    );
    site.control.audited("run.reclaimed", 0);
}

#[test]
fn a_doubt_follows_the_call_if_the_model_makes_it_again() {
    let model = Model::start(|asked| {
        if asked.turn < 2 { Say::Calls(vec![post("pay")]) } else { model::text("Done.") }
    });
    let site = Site::new(Db::Sqlite, &format!("{BOT}approvals: {{expires_seconds: 1}}"), model);
    let id = site.crash("go", STEP, 2, false);
    let _successor = site.successor();
    site.ends(&id, "completed");
    assert_eq!(site.outbox(), ["pay"]);
    site.control.audited("approval.requested", 2);
}
