//! `ferrule policy`: work on a policy without running a server.

mod check;
mod simulate;

use std::{error::Error, io::Write, process::ExitCode};

use ferrule_engine::Policy;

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
}

pub(crate) fn run(command: Command) -> Result<ExitCode, Box<dyn Error>> {
    match command {
        Command::Check(args) => return check::run(&args),
        Command::Schema => {
            output::to_stdout(|out| Ok(writeln!(out, "{:#}", Policy::json_schema())?))?
        }
        Command::Simulate(args) => simulate::run(&args)?,
    }
    Ok(ExitCode::SUCCESS)
}
