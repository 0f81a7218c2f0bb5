//! `ferrule audit`: read, check and export the journal.

mod list;
mod row;
mod verify;

use std::{error::Error, process::ExitCode};

use ferrule_proxy::{
    Home,
    journal::{Fsync, Journal, Options, Snapshot},
};

use crate::output;

/// Puts on record something that a person did.
pub(crate) fn record(
    home: &Home,
    kind: &'static str,
    body: &impl serde::Serialize,
) -> Result<(), String> {
    // How large the journal may grow is the proxies' setting, so nothing is pruned from here.
    let journal = Journal::open(home, Options { fsync: Fsync::Always, max_bytes: u64::MAX });
    journal
        .and_then(|journal| journal.append(kind, body))
        .map(drop)
        .map_err(|error| error.to_string())
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the recorded calls with their outcomes, oldest first
    #[command(after_help = "Example:\n  ferrule audit list --effect deny --since 2h --limit 20")]
    List(list::Args),
    /// Check the hash chains and name the first bad record; exits 1 if there is one
    #[command(
        after_help = "Examples:\n  ferrule audit verify\n  ferrule audit verify journal.jsonl"
    )]
    Verify(verify::Args),
    /// Write the whole journal to standard output
    #[command(
        after_help = "Examples:\n  ferrule audit export > journal.jsonl\n  ferrule audit export --format csv > calls.csv"
    )]
    Export {
        #[arg(long, value_enum, default_value_t)]
        format: Format,
        /// The same as --format jsonl
        #[arg(long, conflicts_with = "format")]
        json: bool,
    },
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub(crate) enum Format {
    /// The records as they were written, which `ferrule audit verify FILE` can check
    #[default]
    Jsonl,
    /// One row for each call, for a spreadsheet
    Csv,
}

pub(crate) fn run(command: Command) -> Result<ExitCode, Box<dyn Error>> {
    match command {
        Command::Verify(args) => return verify::run(&args),
        Command::List(args) => list::run(&Home::locate()?, &args)?,
        Command::Export { format, .. } => {
            let home = Home::locate()?;
            let snapshot = Snapshot::take(&home)?;
            output::to_stdout(|out| match format {
                Format::Jsonl => Ok(snapshot.export(out)?),
                Format::Csv => list::csv(&home, out),
            })?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
