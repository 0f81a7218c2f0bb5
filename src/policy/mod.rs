//! `ferrule policy`: work on a policy without running a server.

mod check;

mod learn;
mod replay;
mod simulate;
mod source;
mod test;

use std::{error::Error, io::Write, process::ExitCode};

use ferrule_engine::{Policy, history::Simulation};
use ferrule_proxy::{Home, authority};

use crate::output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Find errors in a policy, and rules that can never match; exits 1 if it is not valid
    #[command(after_help = "Example:\n  ferrule policy check policy.yaml")]
    Check(check::Args),
    /// Print the JSON Schema of a policy, for editors
    #[command(after_help = "Example:\n  ferrule policy schema > policy.schema.json")]
    Schema,
    /// Decide a file of calls, and run none of them
    #[command(
        after_help = r#"Each line is {"run", "tool", "arguments"}, and may have "result", "server" and "time".

Example:
  ferrule policy simulate --policy policy.yaml calls.jsonl --json"#
    )]
    Simulate(simulate::Args),
    /// Run the cases that are kept beside a policy; exits 1 if one fails, or if there are none
    #[command(
        after_help = r#"The cases of policy.yaml are in policy.test.jsonl, policy.test.yaml, tests/policy.jsonl or tests/policy.yaml.
Each is a line for `simulate` with "expect": allow, approve or deny, and may have "name", "reason_code" and "rule".

Example:
  ferrule policy test policy.yaml --junit results.xml"#
    )]
    Test(test::Args),
    /// Draft a least-privilege policy from recorded calls
    #[command(
        after_help = "Examples:\n  ferrule policy learn --agent claude-code > policy.yaml\n  ferrule policy learn calls.jsonl"
    )]
    Learn(learn::Args),
    /// List the recorded calls that a draft would decide otherwise, or make one past decision again
    #[command(
        after_help = "Examples:\n  ferrule policy replay --policy draft.yaml --since 7d\n  ferrule policy replay --decision 9f2c41d07ab3"
    )]
    Replay(replay::Args),
}

pub(crate) fn run(command: Command) -> Result<ExitCode, Box<dyn Error>> {
    match command {
        Command::Check(args) => return check::run(&args),
        Command::Schema => {
            output::to_stdout(|out| Ok(writeln!(out, "{:#}", Policy::json_schema())?))?
        }
        Command::Test(args) => return test::run(&args),
        Command::Replay(args) => return replay::run(&args),
        Command::Learn(args) => learn::run(&args)?,
        Command::Simulate(args) => simulate::run(&args)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn simulation(policy: &std::path::Path, runs: usize) -> Result<Simulation, Box<dyn Error>> {
    Ok(Simulation::new(authority::own_files(&Home::locate()?, policy), ferrule_api::now(), runs))
}
