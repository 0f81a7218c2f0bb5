//! `ferrule run`: runs and their steps.

use std::io::Write;

use ferrule_api::{
    Raw,
    audit::{AuditEntry, EventFilter},
    runs::{NewRun, Run, RunConfig, RunFilter, RunStatus, Step},
};
use ferrule_engine::text::{prefix, visible};
use serde_json::Value;

use crate::{
    output::{self, Table, word},
    remote::{Format, Listing, Outcome, Remote, path_of, time},
};

const RUNS: &str = "/v1/runs";
const SHOWN_BYTES: usize = 100;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a run, which proxies join with --run
    #[command(
        after_help = "Example:\n  ferrule run create --agent helper --budget '{\"max_tool_calls\": 50}'"
    )]
    Create {
        #[arg(long, value_name = "NAME")]
        agent: String,
        #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Raw>(text))]
        input: Option<Raw>,
        /// As `budget` in a policy; it binds beside the policy's own
        #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Value>(text))]
        budget: Option<Value>,
        /// The run whose budget it draws on and whose labels it inherits
        #[arg(long, value_name = "ID")]
        parent: Option<String>,
        #[command(flatten)]
        format: Format,
    },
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
    /// Show a run with its usage and forecast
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
    /// Refuse all further calls of a run and of its children
    #[command(after_help = "Example:\n  ferrule run cancel run_01KCX4T7M2Q8V3N5R6W9YBZDEF")]
    Cancel(One),
}

#[derive(clap::Args)]
pub(crate) struct One {
    id: String,
    #[command(flatten)]
    format: Format,
}

pub(crate) fn run(remote: &Remote, command: Command) -> Outcome {
    match command {
        Command::Create { agent, input, budget, parent, format } => {
            let run: Run = remote.post(
                RUNS,
                &NewRun {
                    agent_id: agent,
                    input,
                    config: RunConfig { budget },
                    parent_run_id: parent,
                },
            )?;
            format.print(&run, &run.id)
        }
        Command::List { agent, status, listing } => {
            let table = Table::new([
                ("ID", 30),
                ("AGENT", 16),
                ("STATUS", 16),
                ("CALLS", 7),
                ("CENTS", 9),
                ("CREATED (UTC)", 0),
            ]);
            remote.print_list(
                RUNS,
                &RunFilter { agent_id: agent, status, ..RunFilter::default() },
                &listing,
                table,
                |run: Run| {
                    [
                        run.id,
                        run.agent,
                        word(&run.status),
                        run.tool_calls.to_string(),
                        format!("{:.2}", run.cost_cents),
                        time(run.created_at),
                    ]
                },
            )
        }
        Command::Status(One { id, format }) => {
            format.print_whole(&remote.get::<Run>(&path_of(RUNS, &id))?)
        }
        Command::Logs { id, follow: true, listing } => follow(remote, &id, listing.format.json),
        Command::Logs { id, listing, .. } => {
            let table = Table::new([
                ("STEP", 5),
                ("TIME (UTC)", 19),
                ("TOOL", 24),
                ("STATUS", 16),
                ("ARGUMENTS", 0),
            ]);
            remote.print_list(
                &format!("{}/steps", path_of(RUNS, &id)),
                &(),
                &listing,
                table,
                |step: Step| {
                    [
                        step.step_number.to_string(),
                        time(step.created_at),
                        step.tool_name,
                        step.status,
                        prefix(step.input.get(), SHOWN_BYTES).into(),
                    ]
                },
            )
        }
        Command::Cancel(One { id, format }) => {
            let run: Run = remote.post(&format!("{}/cancel", path_of(RUNS, &id)), &())?;
            format.print(&run, &format!("{} is {}.", run.id, word(&run.status)))
        }
    }
}

fn follow(remote: &Remote, id: &str, json: bool) -> Outcome {
    let run: Run = remote.get(&path_of(RUNS, id))?;
    let (filter, mut has_ended) =
        (EventFilter { after: Some(0), run_id: Some(run.id), action: None }, false);
    output::to_stdout(|out| {
        remote.for_each_line("/v1/events", &filter, |line| {
            let Some(data) = line.strip_prefix(b"data:") else { return Ok(true) };
            let entry: AuditEntry = serde_json::from_slice(data)?;
            let details: Value = serde_json::from_str(entry.details.get()).unwrap_or_default();
            let tool = details.get("tool").and_then(Value::as_str).unwrap_or_default();
            match json {
                true => output::json_line(out, &entry)?,
                false => writeln!(
                    out,
                    "{}",
                    visible(
                        format!("{}  {}  {tool}", time(entry.occurred_at), entry.action).trim_end()
                    )
                )?,
            }
            out.flush()?;
            has_ended = ["run.completed", "run.failed", "run.cancelled"].contains(&&*entry.action);
            Ok(!has_ended)
        })?;
        if has_ended { Ok(()) } else { Err("control ended the stream before the run ended".into()) }
    })
}
