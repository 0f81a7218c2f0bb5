//! Ferrule's benchmarks. `scripts/bench` builds and runs them. Linux only: memory is read from /proc.

mod call;
mod control;
mod echo;
mod engine;
mod process;
mod proxies;
mod replay;
mod table;
mod wire;
mod worker;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

/// Ferrule's benchmarks
#[derive(Parser)]
enum Command {
    /// Compare latency, throughput, memory and start-up with other proxies
    #[command(after_help = "Example: scripts/bench --only ferrule,nginx --size 200b --callers 1")]
    Proxies(Box<proxies::Options>),
    /// Time decisions by size and by number of rules
    #[command(after_help = "Example: scripts/bench engine")]
    Engine,
    /// Time policy pushes, audit ingestion and list pages, on SQLite and PostgreSQL
    #[command(after_help = "Example: scripts/bench control --only sqlite --records 100000")]
    Control(control::Options),
    /// Time a worker's steps, and measure its memory with many runs
    #[command(after_help = "Example: scripts/bench worker --only sqlite")]
    Worker(worker::Options),
    /// Time `ferrule policy replay` on a long journal, and measure its memory
    #[command(after_help = "Example: scripts/bench replay --calls 100000")]
    Replay(replay::Options),
    /// Be the MCP server behind the proxies
    #[command(after_help = "Example: ferrule-bench echo --port 9000")]
    Echo {
        /// Serve HTTP on this loopback port in place of stdio
        #[arg(long)]
        port: Option<u16>,
    },
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Proxies(options) => proxies::run(&options),
        Command::Control(options) => control::run(&options),
        Command::Worker(options) => worker::run(&options),
        Command::Replay(options) => replay::run(&options),
        Command::Engine => engine::run(),
        Command::Echo { port } => echo::serve(port).map(|()| ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error:#}");
        ExitCode::from(2)
    })
}
