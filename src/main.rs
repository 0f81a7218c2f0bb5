//! The `ferrule` command: a file per subcommand, with argument parsing and printing only.

mod agent;
mod apply;
mod approval;
mod audit;
mod clients;
mod dashboard;
mod demo;
mod doctor;
mod eval;
mod inject;
mod input;
mod install;
mod junit;
mod key;
mod local;
mod login;
mod output;
mod policy;
mod remote;
mod run;
mod tool;
mod workflow;

use std::{error::Error, io::Write, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use remote::Connected;

/// A policy proxy between AI agents and their MCP servers
#[derive(Parser)]
#[command(
    version,
    after_help = "Examples:
  ferrule demo
  ferrule proxy --policy policy.yaml -- npx -y @modelcontextprotocol/server-filesystem .

Exit codes: 0 done, 1 the check said no, 2 bad usage or input. State is kept under $FERRULE_HOME.
With $CONTROL_PLANE_URL set, `approval`, `audit` and `tool list` work on control."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an agent, the proxy and a server, and check what happens
    #[command(after_help = "Examples:\n  ferrule demo\n  ferrule demo --serve")]
    Demo(demo::Args),
    Proxy(Box<ferrule_proxy::ProxyArgs>),
    /// Put Ferrule in front of the servers in your MCP clients' configurations
    #[command(
        after_help = "Examples:\n  ferrule install\n  ferrule install --policy policy.yaml --yes"
    )]
    Install(install::Args),
    /// Take Ferrule out of them again
    #[command(after_help = "Example:\n  ferrule uninstall --config .mcp.json")]
    Uninstall(install::Choice),
    /// Start each configured server, and say what is wrong; exits 1 if something is
    #[command(after_help = "Example:\n  ferrule doctor")]
    Doctor(doctor::Args),
    /// Sign in to an HTTP server with OAuth; its proxies then hold the tokens
    #[command(
        after_help = "Examples:\n  ferrule login linear\n  ferrule login https://mcp.example.com/mcp"
    )]
    Login(login::Args),
    /// Check, test, learn and replay policies
    #[command(subcommand, after_help = "Example:\n  ferrule policy check policy.yaml")]
    Policy(policy::Command),
    /// See the calls that wait for a person, and approve or reject them
    #[command(after_help = "Example:\n  ferrule approval list")]
    Approval(Connected<approval::Command>),
    /// Review tool definitions that changed since they were pinned
    #[command(after_help = "Example:\n  ferrule tool accept search_issues")]
    Tool(Connected<tool::Command>),
    /// Read, check and export the journal, or control's audit
    #[command(after_help = "Example:\n  ferrule audit list --effect deny")]
    Audit(Connected<audit::Command>),
    /// The service that governs a fleet of proxies
    #[command(subcommand, after_help = "Example:\n  ferrule control serve")]
    Control(ControlCommand),
    /// Open control's dashboard, signed in with your key
    #[command(after_help = "Example:\n  ferrule dashboard")]
    Dashboard(dashboard::Args),
    /// Create or update agents, policies and workflows in control
    #[command(after_help = "Example:\n  ferrule apply -f helper.yaml")]
    Apply(apply::Args),
    /// Manage control's keys
    #[command(after_help = "Example:\n  ferrule key create --role approver")]
    Key(Connected<key::Command>),
    /// See, pause, resume and promote control's agents
    #[command(after_help = "Example:\n  ferrule agent list")]
    Agent(Connected<agent::Command>),
    /// Start, watch, resume and replay runs
    #[command(after_help = "Example:\n  ferrule run list")]
    Run(Connected<run::Command>),
    /// See control's workflows and how their runs have gone
    #[command(after_help = "Example:\n  ferrule workflow list")]
    Workflow(Connected<workflow::Command>),
    /// Run an agent over a suite of tasks, and compare and report the results
    #[command(after_help = "Example:\n  ferrule eval run --suite smoke --mock")]
    Eval(Connected<eval::Command>),
    Worker(Box<ferrule_worker::WorkerArgs>),
    /// MCP servers for work on a repository: its files, git and its tests
    #[command(subcommand, after_help = "Example:\n  ferrule toolbox git --workspace .")]
    Toolbox(ferrule_toolbox::Command),
    /// Print Kubernetes manifests as the webhook would change them
    #[command(after_help = "Example:\n  ferrule inject -f deployment.yaml")]
    Inject(Box<inject::Args>),
    /// Print completions for a shell
    #[command(
        after_help = "Example:\n  ferrule completions bash > ~/.local/share/bash-completion/completions/ferrule"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

#[derive(Subcommand)]
enum ControlCommand {
    Serve(Box<ferrule_control::ServeArgs>),
    #[command(flatten)]
    Backup(ferrule_control::BackupCommand),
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
    let done = |()| ExitCode::SUCCESS;
    match command {
        Command::Audit(it) => audit::run(&it.connection, it.command),
        Command::Approval(it) => approval::run(it.connection.if_configured()?, it.command),
        Command::Control(ControlCommand::Serve(args)) => Ok(ferrule_control::run(*args)),
        Command::Dashboard(args) => dashboard::run(&args).map(done),
        Command::Control(ControlCommand::Backup(command)) => Ok(command.run()),
        Command::Inject(args) => inject::run(&args).map(done),
        Command::Apply(args) => apply::run(args).map(done),
        Command::Key(it) => key::run(&it.connection.open()?, it.command).map(done),
        Command::Agent(it) => agent::run(&it.connection.open()?, it.command),
        Command::Eval(it) => eval::run(&it.connection, it.command),
        Command::Run(it) => run::run(&it.connection, it.command),
        Command::Workflow(it) => workflow::run(&it.connection.open()?, it.command).map(done),
        Command::Worker(args) => Ok(ferrule_worker::run(*args)),
        Command::Toolbox(command) => Ok(ferrule_toolbox::run(command).map(done)?),
        Command::Policy(command) => policy::run(command),
        Command::Tool(it) => tool::run(&it.connection, it.command),
        Command::Install(args) => install::install(&args),
        Command::Uninstall(choice) => install::uninstall(&choice),
        Command::Doctor(args) => doctor::run(&args),
        Command::Login(args) => login::run(&args).map(done),
        Command::Completions { shell } => {
            // The generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ferrule", &mut script);
            output::to_stdout(|out| Ok(out.write_all(&script)?)).map(done)
        }
        Command::Demo(args) => demo::run(args),
        Command::Proxy(args) => Ok(ferrule_proxy::run(*args)),
    }
}
