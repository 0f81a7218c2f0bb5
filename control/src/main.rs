//! The control service alone, for images.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "ferrule-control", version)]
struct Cli {
    #[command(flatten)]
    args: ferrule_control::ServeArgs,
}

fn main() -> ExitCode {
    ferrule_control::run(Cli::parse().args)
}
