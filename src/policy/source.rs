//! Where recorded calls come from: a file, control's audit, or the journal.

use std::{path::PathBuf, sync::mpsc, thread};

use ferrule_api::audit::{AuditEntry, AuditFilter};
use ferrule_engine::history::Past;
use ferrule_proxy::{
    Home,
    journal::{Entry, History},
};
use jiff::Timestamp;

use crate::{
    input, output,
    remote::{Connection, Outcome, Remote},
};

const BATCH: usize = 256;
const BATCHES_AHEAD: usize = 4;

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

/// Reading costs about as much as deciding, so it has a thread of its own.
fn from_journal(mut take: impl FnMut(Past<'_>) -> Outcome) -> Outcome {
    let (mut history, (sender, batches)) =
        (History::read(&Home::locate()?)?, mpsc::sync_channel(BATCHES_AHEAD));
    thread::spawn(move || {
        let next = || {
            Some(history.by_ref().take(BATCH).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
        };
        std::iter::from_fn(next).try_for_each(|batch| sender.send(batch).ok())
    });
    for entry in batches.into_iter().flatten() {
        match entry? {
            Entry::Record { text, outcome } => match Past::read(&text, outcome.as_deref()) {
                Ok(call) => call.map_or(Ok(()), &mut take)?,
                Err(why) => {
                    output::note(&format!("Skipped a record ({why}); run `ferrule audit verify`."))
                }
            },
            Entry::Damaged { file, line } => output::note(&format!(
                "Skipped damaged line {line} of {}; run `ferrule audit verify`.",
                file.display()
            )),
        }
    }
    Ok(())
}
