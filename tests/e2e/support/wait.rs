//! Waiting for a thing to happen, never for time to pass.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take on a loaded machine. Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub(crate) fn until(what: &str, happened: impl FnMut() -> bool) {
    within(PATIENCE, what, happened);
}

#[track_caller]
pub(crate) fn within(limit: Duration, what: &str, mut happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !happened() {
        assert!(Instant::now() < deadline, "waited {limit:?} for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn for_some<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let mut found = None;
    until(what, || {
        found = look();
        found.is_some()
    });
    found.unwrap()
}

/// Makes it likely that two writes arrive as two reads. No test fails if they do not.
pub(crate) fn let_reader_catch_up() {
    thread::sleep(Duration::from_millis(5));
}
