//! Programs that a test starts. None outlives its test, and a failing test shows their stderr.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::wait;

pub(crate) struct Process {
    pub(crate) child: Child,
    stderr: Arc<Mutex<String>>,
    stderr_reader: JoinHandle<()>,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let stderr = Arc::new(Mutex::new(String::new()));
        let (pipe, log) = (BufReader::new(child.stderr.take().unwrap()), stderr.clone());
        let stderr_reader = thread::spawn(move || {
            for line in pipe.split(b'\n').map_while(Result::ok) {
                *log.lock().unwrap() += &format!("{}\n", String::from_utf8_lossy(&line));
            }
        });
        Self { child, stderr, stderr_reader }
    }

    pub(crate) fn stderr(&self) -> String {
        self.stderr.lock().unwrap().clone()
    }

    #[track_caller]
    pub(crate) fn wait_for_stderr(&self, text: &str) {
        wait::until(&format!("{text:?} on stderr"), || self.stderr().contains(text));
    }

    /// The address in the line `… {words} http://ADDRESS…`, by which a server gives its port.
    #[track_caller]
    pub(crate) fn address_after(&self, words: &str) -> SocketAddr {
        wait::for_some(&format!("{words:?} on stderr"), || {
            let (ended, stderr) = (self.stderr_reader.is_finished(), self.stderr());
            let found = stderr.split_once(&format!("{words} http://"));
            assert!(found.is_some() || !ended, "the program ended without listening");
            found?.1.split(['/', ' ', '\n']).next()?.parse().ok()
        })
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub(crate) fn wait_for_exit(&mut self) -> ExitStatus {
        wait::for_some("the program to exit", || self.child.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() && !self.stderr().is_empty() {
            eprintln!("stderr for {}:\n{:.4000}", thread::current().name().unwrap(), self.stderr());
        }
    }
}

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Ran {
    /// The output of a run that had to succeed.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }
}

/// Runs a command to its end. Its input stays open, so it has to end by itself.
#[track_caller]
pub(crate) fn run(command: &mut Command) -> Ran {
    let mut process = Process::start(command);
    let mut pipe = process.child.stdout.take().unwrap();
    let stdout = thread::spawn(move || {
        let mut text = String::new();
        pipe.read_to_string(&mut text).unwrap();
        text
    });
    wait::within(Duration::from_secs(300), &format!("the end of {command:?}"), || {
        stdout.is_finished() && process.stderr_reader.is_finished()
    });
    let code = process.wait_for_exit().code();
    Ran { code, stdout: stdout.join().unwrap(), stderr: process.stderr() }
}
