//! `ferrule audit`: read, check and export the journal, or control's audit.

mod list;
mod remote;
mod row;
mod verify;

use std::{error::Error, io::Write, process::ExitCode};

use ferrule_proxy::{
    Home,
    journal::{Fsync, Journal, Options, Snapshot},
};

pub(crate) use self::list::since;
use crate::{output, remote::Connection};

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
    /// Print control's signed word for where its chain stands, to keep elsewhere
    #[command(after_help = "Example:\n  ferrule audit checkpoint >> checkpoints.jsonl")]
    Checkpoint {
        /// Changes nothing: a checkpoint is always JSON
        #[arg(long)]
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

pub(crate) fn run(connection: &Connection, command: Command) -> Result<ExitCode, Box<dyn Error>> {
    let source = || match connection.if_configured()? {
        Some(remote) => Ok::<_, Box<dyn Error>>(list::Source::Control(Box::new(remote))),
        None => Ok(list::Source::Journal(Home::locate()?)),
    };
    match command {
        Command::Verify(args) => return verify::run(connection, &args),
        Command::List(args) => list::run(&source()?, &args)?,
        Command::Checkpoint { .. } => {
            let checkpoint: ferrule_api::signing::Signed =
                connection.open()?.get("/v1/audit/checkpoint")?;
            output::to_stdout(|out| Ok(output::json_line(out, &checkpoint)?))?;
        }
        Command::Export { format, .. } => {
            let source = source()?;
            output::to_stdout(|out| match (format, &source) {
                (Format::Jsonl, list::Source::Journal(home)) => {
                    Ok(Snapshot::take(home)?.export(out)?)
                }
                (Format::Jsonl, list::Source::Control(control)) => {
                    control.for_each_line(remote::EXPORT, &(), |line| {
                        out.write_all(line)?;
                        Ok(out.write_all(b"\n").map(|()| true)?)
                    })
                }
                (Format::Csv, list::Source::Journal(home)) => {
                    let _no_pruning = Snapshot::take(home)?;
                    list::csv(&source, out)
                }
                (Format::Csv, list::Source::Control(_)) => list::csv(&source, out),
            })?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
