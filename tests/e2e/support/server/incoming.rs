//! A message that reached the server, and the ways to answer it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};

use crate::support::http::Head;
use crate::support::message::{raw, text_response};
use crate::support::{Back, wait};

pub(crate) struct Incoming {
    pub(crate) body: String,
    /// Empty over stdio.
    pub(crate) head: Head,
    /// Names the child or session that it came to; empty without one.
    pub(crate) peer: String,
    pub(crate) outlet: Outlet,
}

impl Incoming {
    #[track_caller]
    pub(crate) fn id(&self) -> &str {
        raw(&self.body, &["id"]).unwrap_or_else(|| panic!("no id in {:.500}", self.body))
    }

    pub(crate) fn progress_token(&self) -> &str {
        raw(&self.body, &["params", "_meta", "progressToken"]).unwrap()
    }

    #[track_caller]
    pub(crate) fn reply_text(&self, text: &str) {
        self.outlet.reply(&text_response(self.id(), text));
    }
}

/// What the thread that owns a connection is to do next.
pub(super) enum Step {
    Write(Vec<u8>),
    /// A complete HTTP response with this status and JSON body.
    Whole(u16, String),
    /// The HTTP response is complete.
    End,
    Abort,
}

/// The stream on which the server answers.
#[derive(Clone)]
pub(crate) struct Outlet {
    back: Back,
    steps: Sender<Step>,
    pub(super) closed: Arc<AtomicBool>,
}

impl Outlet {
    pub(super) fn new(back: Back) -> (Self, Receiver<Step>) {
        let (steps, receiver) = channel();
        (Self { back, steps, closed: Arc::default() }, receiver)
    }

    fn take(&self, step: Step) {
        // The proxy may have hung up, which the test sees by other means.
        let _ = self.steps.send(step);
    }

    /// `message` as a line, an event or a body.
    pub(crate) fn frame(&self, message: &str) -> String {
        match self.back {
            Back::Stdio => format!("{message}\n"),
            Back::Json => message.to_owned(),
            Back::Sse | Back::OldSse => {
                format!("event: message\ndata: {}\n\n", message.replace('\n', "\ndata: "))
            }
        }
    }

    pub(crate) fn write(&self, bytes: &[u8]) {
        self.take(Step::Write(bytes.to_vec()));
    }

    /// Sends a message and keeps the stream open.
    pub(crate) fn send(&self, message: &str) {
        self.write(self.frame(message).as_bytes());
    }

    /// Sends the last message for a request.
    pub(crate) fn reply(&self, message: &str) {
        if self.back == Back::Json {
            return self.reply_with_status(200, message);
        }
        self.send(message);
        self.end();
    }

    pub(crate) fn reply_with_status(&self, status: u16, body: &str) {
        assert_eq!(self.back, Back::Json, "other replies have no status left to choose");
        self.take(Step::Whole(status, body.to_owned()));
    }

    /// Ends the request's own HTTP response, where it has one.
    pub(crate) fn end(&self) {
        if matches!(self.back, Back::Json | Back::Sse) {
            self.take(Step::End);
        }
    }

    /// Drops the connection; a child exits.
    pub(crate) fn abort(&self) {
        self.take(Step::Abort);
    }

    #[track_caller]
    pub(crate) fn wait_until_closed(&self) {
        wait::until("the proxy to close the stream", || self.closed.load(SeqCst));
    }
}
