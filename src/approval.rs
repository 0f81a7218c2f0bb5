//! `ferrule approval`: the calls that wait for a person.

use std::{
    env,
    error::Error,
    io::{self, Write},
    process::ExitCode,
};

use ferrule_engine::{
    json::{Json, Strictness},
    text::visible,
};
use ferrule_proxy::{
    Home,
    authority::{
        self,
        approvals::{Approval, Inbox, Status, Verdict},
    },
};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the pending calls, each with all its arguments
    #[command(after_help = "Example:\n  ferrule approval list")]
    List {
        /// Also those that were decided or have expired
        #[arg(long)]
        all: bool,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Let one call run, once; exits 1 if it is no longer pending
    #[command(after_help = "Example:\n  ferrule approval approve apr_01KCX4T7M2Q8V3N5R6W9YBZDEF")]
    Approve(VerdictArgs),
    /// Refuse a call; exits 1 if it is no longer pending
    #[command(
        after_help = "Example:\n  ferrule approval reject apr_01KCX4T7M2Q8V3N5R6W9YBZDEF --reason 'Use the staging branch'"
    )]
    Reject(VerdictArgs),
}

#[derive(clap::Args)]
pub(crate) struct VerdictArgs {
    id: String,
    /// Goes on record, and with a rejection to the model
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Print the request as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    approval: &'a Approval,
    arguments: Option<&'a RawValue>,
}

pub(crate) fn run(command: Command) -> Result<ExitCode, Box<dyn Error>> {
    let home = Home::locate()?;
    match command {
        Command::List { all, json } => {
            list(&Inbox::new(&home), all, json).map(|()| ExitCode::SUCCESS)
        }
        Command::Approve(args) => decide(&home, args, true),
        Command::Reject(args) => decide(&home, args, false),
    }
}

fn list(inbox: &Inbox, all: bool, json: bool) -> Result<(), Box<dyn Error>> {
    let mut approvals = inbox.all()?;
    approvals.retain(|approval| all || approval.status == Status::Pending);
    if approvals.is_empty() && !json {
        output::note("No call waits for approval.");
    }
    output::to_stdout(|out| {
        for approval in &approvals {
            let arguments = inbox.arguments(approval)?;
            let row = Row { approval, arguments: arguments.as_deref() };
            if json { output::json_line(out, &row)? } else { describe(out, &row)? }
        }
        Ok(())
    })
}

fn describe(out: &mut impl Write, Row { approval, arguments }: &Row<'_>) -> io::Result<()> {
    let what = approval.subject();
    let state =
        match (approval.status, approval.expires_at.duration_since(Timestamp::now()).as_secs()) {
            (Status::Pending, seconds @ ..120) => format!("pending, {seconds} s left"),
            (Status::Pending, seconds) => format!("pending, {} min left", seconds / 60),
            (status, _) => status.name().into(),
        };
    writeln!(out, "{}  ({state})", approval.id)?;
    writeln!(
        out,
        "  {}",
        visible(&format!("{what} on {}, for agent {}", approval.server, approval.agent))
    )?;
    writeln!(out, "  {}", visible(&approval.reason))?;
    let arguments = arguments
        .and_then(|arguments| Json::parse(arguments.get().as_bytes(), Strictness::LENIENT).ok());
    arguments
        .iter()
        .flat_map(|arguments| output::outline(*arguments))
        .try_for_each(|line| writeln!(out, "    {line}"))?;
    writeln!(out)
}

fn decide(home: &Home, args: VerdictArgs, approved: bool) -> Result<ExitCode, Box<dyn Error>> {
    let by = env::var("USER").or_else(|_| env::var("LOGNAME")).unwrap_or("the local user".into());
    let record = |approval: &Approval| crate::audit::record(home, "approval", approval);
    let approval = match Inbox::new(home).decide(
        &args.id,
        Verdict { approved, by, note: args.reason },
        record,
    ) {
        Err(late @ authority::Error::NotPending { .. }) => {
            output::note(&format!("ferrule: {late}"));
            return Ok(ExitCode::FAILURE);
        }
        decided => decided?,
    };
    output::to_stdout(|out| match args.json {
        true => Ok(output::json_line(out, &approval)?),
        false => Ok(writeln!(out, "{} is {}.", approval.id, approval.status.name())?),
    })?;
    Ok(ExitCode::SUCCESS)
}
