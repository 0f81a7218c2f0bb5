//! `ferrule run`: runs and their steps.

mod compare;
mod create;
mod follow;
mod local;

use std::process::ExitCode;

use ferrule_api::runs::{NewReplay, Routing, Run, RunFilter, RunStatus, Step};
use ferrule_engine::text::prefix;

use crate::{
    output::{self, Table, word},
    remote::{Connection, Format, Listing, Outcome, Remote, path_of, time},
};

const RUNS: &str = "/v1/runs";
const SHOWN_BYTES: usize = 100;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a run: for a worker if it has an input, or else for proxies to join with --run
    #[command(after_help = "Examples:
  ferrule run create --agent helper --task 'Sum up the open issues' --wait
  ferrule run create --agent helper --budget '{\"max_tool_calls\": 50}'
  ferrule run create --local --agent agent.yaml --servers servers.json --task 'Fix the failing test'")]
    Create(Box<create::Args>),
    /// Show runs, newest first
    #[command(after_help = "Example:\n  ferrule run list --agent helper --status running")]
    List {
        #[arg(long, value_name = "NAME")]
        agent: Option<String>,
        #[arg(long, value_parser = |word: &str| serde_json::from_value::<RunStatus>(word.into()))]
        status: Option<RunStatus>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Show a run with its usage, forecast and output
    #[command(
        alias = "get",
        after_help = "Example:\n  ferrule run status run_01KCX4T7M2Q8V3N5R6W9YBZDEF"
    )]
    Status(One),
    /// Show a run's steps
    #[command(after_help = "Example:\n  ferrule run logs run_01KCX4T7M2Q8V3N5R6W9YBZDEF --follow")]
    Logs {
        id: String,
        /// Show all its events as they come, until it ends
        #[arg(long, short, conflicts_with = "limit")]
        follow: bool,
        #[command(flatten)]
        listing: Listing,
    },
    /// Stop a run and its children, and refuse all their further calls
    #[command(after_help = "Example:\n  ferrule run cancel run_01KCX4T7M2Q8V3N5R6W9YBZDEF")]
    Cancel(One),
    /// Go on from the last checkpoint of a run that failed, ran out of budget or was cancelled
    #[command(
        after_help = "Example:\n  ferrule run resume run_01KCX4T7M2Q8V3N5R6W9YBZDEF --max-iterations 50 --wait"
    )]
    Resume {
        id: String,
        #[command(flatten)]
        settings: create::Settings,
    },
    /// Make a new run from a run's record; by itself this calls no model and no tool
    #[command(after_help = "Examples:
  ferrule run replay run_01KCX4T7M2Q8V3N5R6W9YBZDEF --wait
  ferrule run replay run_01KCX4T7M2Q8V3N5R6W9YBZDEF --from 4 --model gpt-4o")]
    Replay {
        id: String,
        /// Do this step again, for real, and stop
        #[arg(long, value_name = "NUMBER", conflicts_with = "from")]
        step: Option<u64>,
        /// Fork: keep the steps up to this one, and go on for real
        #[arg(long, value_name = "NUMBER")]
        from: Option<u64>,
        #[command(flatten)]
        input: create::Input,
        #[command(flatten)]
        settings: create::Settings,
    },
    /// Show the steps in which two runs differ; exits 1 if they do
    #[command(
        after_help = "Example:\n  ferrule run compare run_01KCX4T7M2Q8V3N5R6W9YBZDEF run_01KCX5A0B1C2D3E4F5G6H7J8K9"
    )]
    Compare {
        first: String,
        second: String,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub(crate) struct One {
    id: String,
    #[command(flatten)]
    format: Format,
}

pub(crate) fn run(connection: &Connection, command: Command) -> Outcome<ExitCode> {
    let (remote, done) = match command {
        Command::Create(args) if args.local => return local::run(*args),
        _ => (&connection.open()?, |()| ExitCode::SUCCESS),
    };
    let action = |id: &str, verb: &str| format!("{}/{verb}", path_of(RUNS, id));
    match command {
        Command::Create(args) => args.settings.report(remote, &create::start(remote, &args)?),
        Command::List { agent, status, listing } => list(
            remote,
            RUNS,
            &RunFilter { agent_id: agent, status, ..RunFilter::default() },
            &listing,
        )
        .map(done),
        Command::Status(One { id, format }) => {
            format.print_whole(&remote.get::<Run>(&path_of(RUNS, &id))?).map(done)
        }
        Command::Logs { id, follow: true, listing } => {
            follow::logs(remote, &id, listing.format.json).map(done)
        }
        Command::Logs { id, listing, .. } => {
            steps(remote, &action(&id, "steps"), &listing).map(done)
        }
        Command::Cancel(One { id, format }) => {
            let run: Run = remote.post(&action(&id, "cancel"), &())?;
            format.print(&run, &format!("{} is {}.", run.id, word(&run.status))).map(done)
        }
        Command::Resume { id, settings } => {
            settings.report(remote, &remote.post(&action(&id, "resume"), &settings.config())?)
        }
        Command::Replay { id, step, from, input, settings } => {
            let replay = NewReplay { step, from, input: input.json(), config: settings.config() };
            let run: Run = remote.post(&action(&id, "replay"), &replay)?;
            let code = settings.report(remote, &run)?;
            remote.for_each(&action(&run.id, "routing"), &(), None, |routing: Routing| {
                let now = routing.choice.chosen.unwrap_or("nobody".into());
                routing.drifted_from.inspect(|then| {
                    output::note(&format!(
                        "Routing drift at {}: it went to {then}, and now to {now}.",
                        routing.place
                    ))
                });
                Ok(())
            })?;
            Ok(code)
        }
        Command::Compare { first, second, format } => {
            compare::run(remote, &first, &second, &format)
        }
    }
}

pub(crate) fn list(remote: &Remote, path: &str, filter: &RunFilter, listing: &Listing) -> Outcome {
    let table = Table::new([
        ("ID", 30),
        ("AGENT", 16),
        ("STATUS", 16),
        ("CALLS", 7),
        ("CENTS", 9),
        ("CREATED (UTC)", 0),
    ]);
    remote.print_list(path, filter, listing, table, |run: Run| {
        [
            run.id,
            run.agent,
            word(&run.status),
            run.tool_calls.to_string(),
            format!("{:.2}", run.cost_cents),
            time(run.created_at),
        ]
    })
}

/// For a model, what it said takes the place of the arguments.
fn steps(remote: &Remote, path: &str, listing: &Listing) -> Outcome {
    let table = Table::new([
        ("STEP", 5),
        ("TIME (UTC)", 19),
        ("TOOL", 24),
        ("STATUS", 16),
        ("ARGUMENTS", 0),
    ]);
    remote.print_list(path, &(), listing, table, |step: Step| {
        let shown = step.output.filter(|_| step.model.is_some()).unwrap_or(step.input);
        [
            step.step_number.to_string(),
            time(step.created_at),
            step.tool_name,
            step.status,
            prefix(shown.get(), SHOWN_BYTES).into(),
        ]
    })
}
