//! Where recorded calls come from: a file, control's audit, or the journal.

use std::{panic, path::PathBuf, thread};

use ferrule_api::audit::{AuditEntry, AuditFilter};
use ferrule_engine::history::Past;
use ferrule_proxy::{
    Home,
    journal::{self, Entry, History},
};
use jiff::Timestamp;

use crate::{
    input, output,
    remote::{Connection, Outcome, Remote},
};

const BATCH: usize = 1024;

#[derive(clap::Args)]
pub(super) struct Source {
    /// Calls as `simulate` takes them, or an export [default: control's audit if $CONTROL_PLANE_URL is set, or else the journal]
    #[arg(value_name = "CALLS.jsonl")]
    calls: Option<PathBuf>,
    /// Only this agent's calls
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
    /// From this long ago (30m, 2h, 7d), this day in UTC, or this RFC 3339 time
    #[arg(long, value_name = "WHEN", value_parser = |text: &str| crate::audit::since(text, Timestamp::now()))]
    since: Option<Timestamp>,
    #[command(flatten)]
    connection: Connection,
}

impl Source {
    pub(super) fn control(&self) -> Outcome<Option<Remote>> {
        if self.calls.is_some() { Ok(None) } else { self.connection.if_configured() }
    }

    /// Oldest first.
    pub(super) fn for_each(&self, mut take: impl FnMut(&Past<'_>) -> Outcome) -> Outcome {
        let (progress, since) = (
            output::progress("calls read"),
            self.since.map(|since| since.as_millisecond().max(0).unsigned_abs()),
        );
        let mut take = |call: Past<'_>| {
            progress.inc(1);
            let is_other_agents = self
                .agent
                .as_deref()
                .zip(call.agent.as_deref())
                .is_some_and(|(wanted, its)| wanted != its);
            if is_other_agents || call.time.zip(since).is_some_and(|(time, since)| time < since) {
                Ok(())
            } else {
                take(&call)
            }
        };
        match (&self.calls, self.control()?) {
            (Some(path), _) => input::for_each_call(path, |_, _, call| take(call)),
            (None, Some(control)) => {
                let filter = AuditFilter {
                    agent: self.agent.clone(),
                    since: self.since,
                    fold: Some(true),
                    oldest_first: Some(true),
                    ..AuditFilter::default()
                };
                control.for_each("/v1/audit", &filter, None, |entry: AuditEntry| {
                    entry.as_call().map_or(Ok(()), &mut take)
                })
            }
            (None, None) => from_journal(take),
        }
    }
}

/// A call, if the record is one, or else what to tell the user of it.
type Parsed<'a> = Result<Option<Past<'a>>, String>;

/// Reading costs about as much as deciding, so one batch is read while the other is decided.
fn from_journal(mut take: impl FnMut(Past<'_>) -> Outcome) -> Outcome {
    let (mut history, mut first, mut second) =
        (History::read(&Home::locate()?)?, Vec::new(), Vec::new());
    let mut parsed = Vec::new();
    loop {
        let next = read_while(&mut history, &mut first, || hand_over(parsed, &mut take))?;
        if next.is_empty() {
            return Ok(());
        }
        parsed = read_while(&mut history, &mut second, || hand_over(next, &mut take))?;
    }
}

fn read_while<'a>(
    history: &mut History,
    entries: &'a mut Vec<Entry>,
    meanwhile: impl FnOnce() -> Outcome,
) -> Outcome<Vec<Parsed<'a>>> {
    thread::scope(move |scope| {
        let reader = scope.spawn(move || -> Result<_, journal::Error> {
            *entries = history.take(BATCH).collect::<Result<_, _>>()?;
            let entries: &'a [Entry] = entries;
            Ok(entries.iter().map(parse).collect())
        });
        meanwhile()?;
        Ok(reader.join().unwrap_or_else(|panic| panic::resume_unwind(panic))?)
    })
}

fn parse(entry: &Entry) -> Parsed<'_> {
    match entry {
        Entry::Record { text, outcome } => {
            Past::read(text, outcome.as_deref()).map_err(|why| format!("a record ({why})"))
        }
        Entry::Damaged { file, line } => Err(format!("damaged line {line} of {}", file.display())),
    }
}

fn hand_over(batch: Vec<Parsed<'_>>, take: &mut impl FnMut(Past<'_>) -> Outcome) -> Outcome {
    for parsed in batch {
        match parsed {
            Ok(call) => call.map_or(Ok(()), &mut *take)?,
            Err(what) => output::note(&format!("Skipped {what}; run `ferrule audit verify`.")),
        }
    }
    Ok(())
}
