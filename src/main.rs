//! The `ferrule` command: a file per subcommand, with argument parsing and printing only.

mod approval;
mod audit;
mod demo;
mod output;
mod policy;
mod tool;

use std::{error::Error, io::Write, process::ExitCode};

use clap::{Parser, Subcommand};

/// A policy proxy between AI agents and their MCP servers
#[derive(Parser)]
#[command(
    version,
    after_help = "Examples:
  ferrule demo
  ferrule proxy --policy policy.yaml -- npx -y @modelcontextprotocol/server-filesystem .

Exit codes: 0 done, 1 the check said no, 2 bad usage or input. State is kept under $FERRULE_HOME."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an agent, the proxy and a server, and check what happens
    #[command(after_help = "Example:\n  ferrule demo")]
    Demo(demo::Args),
    Proxy(Box<ferrule_proxy::ProxyArgs>),
    /// Check a policy, or try it on a file of calls
    #[command(subcommand, after_help = "Example:\n  ferrule policy check policy.yaml")]
    Policy(policy::Command),
    /// See the calls that wait for a person, and approve or reject them
    #[command(subcommand, after_help = "Example:\n  ferrule approval list")]
    Approval(approval::Command),
    /// Review tool definitions that changed since they were pinned
    #[command(subcommand, after_help = "Example:\n  ferrule tool accept search_issues")]
    Tool(tool::Command),
    /// Read, check and export the journal
    #[command(subcommand, after_help = "Example:\n  ferrule audit list --effect deny")]
    Audit(audit::Command),
}

fn main() -> ExitCode {
    if let Some(code) = ferrule_proxy::keep_child_if_asked() {
        return code;
    }
    run(Cli::parse().command).unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "ferrule: {error}");
        ExitCode::from(2)
    })
}

fn run(command: Command) -> Result<ExitCode, Box<dyn Error>> {
    match command {
        Command::Audit(command) => audit::run(command),
        Command::Approval(command) => approval::run(command),
        Command::Policy(command) => policy::run(command),
        Command::Tool(command) => tool::run(command),
        Command::Demo(args) => demo::run(args),
        Command::Proxy(args) => Ok(ferrule_proxy::run(*args)),
    }
}
