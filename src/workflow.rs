//! `ferrule workflow`: workflows, their runs, and the attempts at their steps.

use ferrule_api::{
    registry::{Entry, Kind, Of, Workflows},
    runs::RunFilter,
    workflows::Execution,
};
use ferrule_engine::text::prefix;

use crate::{
    output::{Table, word},
    remote::{Format, Listing, Outcome, Remote, path_of, time},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the workflows
    #[command(after_help = "Example:\n  ferrule workflow list")]
    List(Listing),
    /// Show one, with its steps
    #[command(after_help = "Example:\n  ferrule workflow get safe-pr")]
    Get {
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show its runs, newest first; `ferrule run create --workflow` starts one
    #[command(after_help = "Example:\n  ferrule workflow runs safe-pr")]
    Runs {
        name: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// Show how each step of a run has gone
    #[command(after_help = "Example:\n  ferrule workflow status run_01KCX4T7M2Q8V3N5R6W9YBZDEF")]
    Status {
        run: String,
        #[command(flatten)]
        listing: Listing,
    },
}

pub(crate) fn run(remote: &Remote, command: Command) -> Outcome {
    match command {
        Command::List(listing) => {
            let table = Table::new([
                ("NAME", 24),
                ("VERSION", 7),
                ("UPDATED (UTC)", 19),
                ("DESCRIPTION", 0),
            ]);
            remote.print_list(
                Workflows::PATH,
                &(),
                &listing,
                table,
                |Of(entry, _): Of<Workflows>| {
                    [
                        entry.name,
                        entry.version.to_string(),
                        time(entry.updated_at),
                        entry.description.unwrap_or_default().trim().into(),
                    ]
                },
            )
        }
        Command::Get { name, format } => {
            format.print_whole(&remote.get::<Entry>(&path_of(Workflows::PATH, &name))?)
        }
        Command::Runs { name, listing } => crate::run::list(
            remote,
            &format!("{}/runs", path_of(Workflows::PATH, &name)),
            &RunFilter::default(),
            &listing,
        ),
        Command::Status { run, listing } => {
            let table = Table::new([
                ("STEP", 24),
                ("TYPE", 9),
                ("ATTEMPT", 7),
                ("STATUS", 16),
                ("RESULT", 0),
            ]);
            remote.print_list(
                &format!("{}/executions", path_of("/v1/workflow-runs", &run)),
                &(),
                &listing,
                table,
                |it: Execution| {
                    let result = it
                        .error
                        .or(it.output.map(|output| output.get().into()))
                        .unwrap_or_default();
                    [
                        it.step_id,
                        word(&it.step_type),
                        it.attempt.to_string(),
                        word(&it.status),
                        prefix(&result, 100).into(),
                    ]
                },
            )
        }
    }
}
