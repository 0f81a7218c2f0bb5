//! The control service alone, for images.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "ferrule-control", version)]
struct Cli {
    #[command(subcommand)]
    backup: Option<ferrule_control::BackupCommand>,
    #[command(flatten)]
    args: ferrule_control::ServeArgs,
}

fn main() -> ExitCode {
    let Cli { backup, args } = Cli::parse();
    backup.map_or_else(|| ferrule_control::run(args), ferrule_control::BackupCommand::run)
}
