//! `ferrule approval`: the calls that wait for a person.

use std::{
    env,
    io::{self, Write},
    process::ExitCode,
};

use ferrule_api::approvals::{Approval, ApprovalFilter, Status, Verdict};
use ferrule_engine::{
    json::{Json, Strictness},
    text::visible,
};
use ferrule_proxy::{
    Home,
    authority::{self, approvals::Inbox},
};
use http::StatusCode;
use jiff::Timestamp;

use crate::{
    output,
    remote::{Format, Outcome, Remote, path_of},
};

const APPROVALS: &str = "/v1/approvals";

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
    #[command(flatten)]
    format: Format,
}

pub(crate) fn run(remote: Option<Remote>, command: Command) -> Outcome<ExitCode> {
    match command {
        Command::List { all, json } => list(remote, all, json).map(|()| ExitCode::SUCCESS),
        Command::Approve(args) => decide(remote, args, true),
        Command::Reject(args) => decide(remote, args, false),
    }
}

fn list(remote: Option<Remote>, all: bool, json: bool) -> Outcome {
    let mut is_empty = true;
    output::to_stdout(|out| {
        let mut print = |approval: Approval| {
            is_empty = false;
            Ok(if json { output::json_line(out, &approval) } else { describe(out, &approval) }?)
        };
        if let Some(remote) = remote {
            return remote.for_each(
                APPROVALS,
                &ApprovalFilter { all: Some(all), ..ApprovalFilter::default() },
                None,
                print,
            );
        }
        let inbox = Inbox::new(&Home::locate()?);
        let mut wanted =
            inbox.all()?.into_iter().filter(|approval| all || approval.status == Status::Pending);
        wanted.try_for_each(|approval| {
            print(Approval { arguments: inbox.arguments(&approval)?, ..approval })
        })
    })?;
    if is_empty && !json {
        output::note("No call waits for approval.");
    }
    Ok(())
}

pub(crate) fn describe(out: &mut impl Write, approval: &Approval) -> io::Result<()> {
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
    let arguments = approval
        .arguments
        .as_ref()
        .and_then(|arguments| Json::parse(arguments.get().as_bytes(), Strictness::LENIENT).ok());
    arguments
        .iter()
        .flat_map(|arguments| output::outline(*arguments))
        .try_for_each(|line| writeln!(out, "    {line}"))?;
    writeln!(out)
}

fn decide(remote: Option<Remote>, args: VerdictArgs, approved: bool) -> Outcome<ExitCode> {
    let verdict = Verdict { approved, note: args.reason };
    let too_late = |why: &dyn std::fmt::Display| {
        output::note(&format!("ferrule: {why}"));
        Ok(ExitCode::FAILURE)
    };
    let approval: Approval = match remote {
        Some(remote) => match remote.put(&path_of(APPROVALS, &args.id), &verdict) {
            Err(late) if late.status() == Some(StatusCode::CONFLICT) => return too_late(&late),
            decided => decided?,
        },
        None => {
            let home = Home::locate()?;
            let by = env::var("USER")
                .or_else(|_| env::var("LOGNAME"))
                .unwrap_or("the local user".into());
            match Inbox::new(&home).decide(&args.id, verdict, &by, |approval| {
                crate::audit::record(&home, "approval", approval)
            }) {
                Err(late @ authority::Error::NotPending { .. }) => return too_late(&late),
                decided => decided?,
            }
        }
    };
    args.format.print(&approval, &format!("{} is {}.", approval.id, approval.status.name()))?;
    Ok(ExitCode::SUCCESS)
}
