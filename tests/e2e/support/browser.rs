//! Chromium, through `tests/fixtures/browser.cjs`.

use std::io::{BufRead, BufReader, Write};
use std::process::ChildStdout;

use serde_json::{Value, json};

use super::{Process, message, text, tools};

pub(crate) struct Browser {
    process: Process,
    answers: BufReader<ChildStdout>,
}

impl Browser {
    pub(crate) fn start() -> Self {
        let mut process = Process::start(tools::node().arg(tools::fixture("browser.cjs")));
        Self { answers: BufReader::new(process.child.stdout.take().unwrap()), process }
    }

    #[track_caller]
    pub(crate) fn run(&mut self, command: Value) -> Value {
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{command}").unwrap();
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        let answer = message::parse(&line);
        assert!(answer["error"].is_null(), "{command}: {}", text(&answer["error"]));
        answer["value"].clone()
    }

    #[track_caller]
    pub(crate) fn open(&mut self, address: &str) {
        assert_eq!(self.run(json!(["open", address])), 200, "{address}: {}", self.see("main"));
    }

    #[track_caller]
    pub(crate) fn click(&mut self, selector: &str) {
        self.run(json!(["click", selector]));
    }

    #[track_caller]
    pub(crate) fn fill(&mut self, selector: &str, text: &str) {
        self.run(json!(["fill", selector, text]));
    }

    /// Waits for an element, and returns its text.
    #[track_caller]
    pub(crate) fn see(&mut self, selector: &str) -> String {
        text(&self.run(json!(["see", selector])))
    }

    /// An attribute of each element that is there now.
    pub(crate) fn all(&mut self, selector: &str, attribute: &str) -> Vec<String> {
        self.run(json!(["all", selector, attribute]))
            .as_array()
            .unwrap()
            .iter()
            .map(|value| value.as_str().unwrap_or_default().to_owned())
            .collect()
    }

    #[track_caller]
    pub(crate) fn sign_in(&mut self, url: &str, key: &str) {
        self.open(url);
        self.fill("[name=key]", key);
        self.click("button:text('Sign in')");
        self.see(".who");
    }
}

impl Drop for Browser {
    /// At the end of its input the script closes Chromium, which a kill would leave behind.
    fn drop(&mut self) {
        drop(self.process.child.stdin.take());
        let _ = self.process.child.wait();
    }
}
