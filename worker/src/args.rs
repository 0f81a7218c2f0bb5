//! The worker's command line.

use std::path::PathBuf;

use clap::value_parser;
use ferrule_proxy::driven::HostArgs;

/// Take runs from control, and drive their models and tools through the gate
#[derive(clap::Args)]
#[command(
    after_help = "Models are reached by $ANTHROPIC_API_KEY and $OPENAI_API_KEY, or at $ANTHROPIC_BASE_URL and $OPENAI_BASE_URL.

Example:
  ferrule key create --role worker > worker.key
  ferrule worker --servers servers.json --key-file worker.key"
)]
pub struct WorkerArgs {
    #[arg(long, value_name = "URL", env = "CONTROL_PLANE_URL")]
    pub(crate) control: String,
    /// A key with the role `worker` [default: $FERRULE_API_KEY]
    #[arg(long, value_name = "FILE")]
    pub(crate) key_file: Option<PathBuf>,
    /// Drive only this run and its descendants, and exit when it has ended
    #[arg(long, value_name = "ID")]
    pub(crate) only_run: Option<String>,
    #[command(flatten)]
    pub(crate) work: WorkArgs,
}

#[derive(clap::Args)]
pub struct WorkArgs {
    /// How many runs it drives at once
    #[arg(long, value_name = "COUNT", env = "WORKER_CONCURRENCY", default_value_t = 4, value_parser = value_parser!(u32).range(1..=5000))]
    pub(crate) concurrency: u32,
    /// How often a call to a model, or one that did not reach its tool, is tried again
    #[arg(long, value_name = "COUNT", env = "WORKER_MAX_RETRIES", default_value_t = 3, value_parser = value_parser!(u32).range(..=20))]
    pub(crate) max_retries: u32,
    /// The wait before the first retry, which then doubles up to 30 s
    #[arg(long, value_name = "MS", env = "WORKER_RETRY_DELAY_MS", default_value_t = 1000)]
    pub(crate) retry_delay_ms: u32,
    /// How long after this worker's last sign of life another takes over its runs
    #[arg(long, value_name = "MS", env = "WORKER_LEASE_MS", default_value_t = 10_000, value_parser = value_parser!(u32).range(500..=3_600_000))]
    pub(crate) lease_ms: u32,
    #[command(flatten)]
    pub(crate) host: HostArgs,
}
