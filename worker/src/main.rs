//! The worker alone, for images.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "ferrule-worker", version)]
struct Cli {
    #[command(flatten)]
    args: ferrule_worker::WorkerArgs,
}

fn main() -> ExitCode {
    ferrule_proxy::keep_child_if_asked().unwrap_or_else(|| ferrule_worker::run(Cli::parse().args))
}
