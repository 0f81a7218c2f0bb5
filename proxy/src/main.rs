//! The proxy alone, for images.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "ferrule-proxy", version)]
struct Cli {
    #[command(flatten)]
    args: ferrule_proxy::ProxyArgs,
}

fn main() -> ExitCode {
    ferrule_proxy::keep_child_if_asked().unwrap_or_else(|| ferrule_proxy::run(Cli::parse().args))
}
