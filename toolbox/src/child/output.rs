//! What a child printed, within a limit, and how it ended.

use std::{collections::VecDeque, fmt, process::ExitStatus, time::Duration};

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::Answer;

/// The part of an overlong output that is worth having.
#[derive(Clone, Copy)]
pub(crate) enum Keep {
    Start,
    End,
}

#[derive(Clone)]
pub(super) struct Capture {
    keep: Keep,
    limit: usize,
    kept: VecDeque<u8>,
    dropped: usize,
}

impl Capture {
    pub(super) fn new(keep: Keep, limit: usize) -> Self {
        Self { keep, limit, kept: VecDeque::new(), dropped: 0 }
    }

    /// Reads on past the limit, so that the child never blocks on a full pipe.
    pub(super) async fn fill(&mut self, pipe: Option<impl AsyncRead + Unpin>) {
        let Some(mut pipe) = pipe else { return };
        let mut chunk = Vec::with_capacity(16 << 10);
        while let Ok(1..) = pipe.read_buf(&mut chunk).await {
            self.kept.extend(chunk.drain(..));
            let excess = self.kept.len().saturating_sub(self.limit);
            self.dropped = self.dropped.saturating_add(excess);
            match self.keep {
                Keep::Start => self.kept.truncate(self.limit),
                Keep::End => drop(self.kept.drain(..excess)),
            }
        }
    }

    fn into_text(mut self) -> String {
        let text = String::from_utf8_lossy(self.kept.make_contiguous());
        match (self.dropped, self.keep) {
            (0, _) => text.into_owned(),
            (bytes, Keep::Start) => format!("{text}\n[{bytes} more bytes left out]\n"),
            (bytes, Keep::End) => format!("[{bytes} earlier bytes left out]\n{text}"),
        }
    }
}

pub(super) enum Ending {
    Exited(ExitStatus),
    TimedOut(Duration),
    Cancelled,
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(status) => match status.code() {
                Some(code) => write!(f, "ended with exit code {code}"),
                None => write!(f, "was ended by {status}"),
            },
            Self::TimedOut(limit) => write!(
                f,
                "was killed at the time limit of {} s; ask for less, or raise --timeout",
                limit.as_secs()
            ),
            Self::Cancelled => f.write_str("was killed because the call was cancelled"),
        }
    }
}

pub(crate) struct Finished {
    pub(super) ending: Ending,
    pub(super) stdout: Capture,
    pub(super) stderr: Capture,
}

impl Finished {
    pub(crate) fn succeeded(&self) -> bool {
        matches!(self.ending, Ending::Exited(status) if status.success())
    }

    /// How the program ended, and all that was kept of its output.
    pub(crate) fn report(self, program: &str) -> Answer {
        let succeeded = self.succeeded();
        let output = self.stderr.into_text() + &self.stdout.into_text();
        let report = format!("{program} {}.\n{output}", self.ending);
        if succeeded { Ok(report) } else { Err(report) }
    }

    /// Stdout after a success, else the report.
    pub(crate) fn stdout(self, program: &str) -> Answer {
        if self.succeeded() { Ok(self.stdout.into_text()) } else { self.report(program) }
    }

    /// Like `stdout`, for a reader that must not miss a line.
    pub(crate) fn whole_stdout(self, program: &str) -> Answer {
        if self.stdout.dropped > 0 {
            return Err(format!("{program} printed over {} bytes", self.stdout.limit));
        }
        self.stdout(program)
    }
}
