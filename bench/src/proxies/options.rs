//! What to measure.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use serde::Serialize;

#[derive(Args)]
pub(crate) struct Options {
    /// Measure only these; direct always runs, as the baseline
    #[arg(long, value_delimiter = ',')]
    only: Vec<Contender>,
    #[arg(long, value_delimiter = ',', default_value = "http,stdio")]
    pub(super) transport: Vec<Transport>,
    /// Size of the whole request
    #[arg(long, value_delimiter = ',', default_value = "200b,64kib,4mib", ignore_case = true)]
    pub(super) size: Vec<Size>,
    /// Calls in flight: HTTP connections, or requests outstanding on the one stdio stream
    #[arg(long, value_delimiter = ',', default_value = "1,16", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub(super) callers: Vec<u8>,
    /// Measured time for each row, spread over the rounds
    #[arg(long, default_value = "2", value_parser = seconds)]
    pub(super) seconds: Duration,
    /// Turns that each contender gets for each row
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub(super) rounds: u32,
    /// Calls over which memory must stay flat, on each transport; 0 leaves out that, linearity and the slow reader
    #[arg(long, default_value_t = 1_000_000)]
    pub(super) endurance: usize,
    /// Print one JSON object a line in place of tables
    #[arg(long)]
    pub(super) json: bool,
    /// The ferrule command, which also verifies the journals
    #[arg(long, default_value = "target/release/ferrule")]
    pub(super) ferrule: PathBuf,
    /// The thin binary
    #[arg(long, default_value = "target/release/ferrule-proxy")]
    pub(super) ferrule_proxy: PathBuf,
    #[arg(long, default_value = "mcp-proxy")]
    pub(super) mcp_proxy: PathBuf,
    #[arg(long, default_value = "bench/policy.yaml")]
    pub(super) policy: PathBuf,
    /// Where journals go while they are measured; keep it on a real disk
    #[arg(long, default_value = "target/bench")]
    pub(super) scratch: PathBuf,
}

impl Options {
    pub(super) fn contenders(&self, transport: Transport) -> Vec<Contender> {
        let chosen = |one: &Contender| {
            *one == Contender::Direct || self.only.is_empty() || self.only.contains(one)
        };
        let speaks = |one: &Contender| {
            transport == Transport::Http || !matches!(one, Contender::Nginx | Contender::McpProxy)
        };
        Contender::value_variants().iter().copied().filter(chosen).filter(speaks).collect()
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.01 to 600")
}

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Contender {
    Direct,
    Socat,
    Nginx,
    McpProxy,
    Ferrule,
    FerruleProxy,
    /// The thin binary under a control service on the same machine
    Attached,
}

impl Contender {
    pub(super) fn is_ferrule(self) -> bool {
        matches!(self, Self::Ferrule | Self::FerruleProxy | Self::Attached)
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Transport {
    Http,
    Stdio,
}

impl fmt::Display for Transport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Size {
    #[value(name = "200b")]
    Small = 200,
    #[value(name = "64kib")]
    Medium = 64 << 10,
    /// Also the largest request that mcp-proxy accepts
    #[value(name = "4mib")]
    Large = 4 << 20,
}

/// The conditions that the contenders share for one table.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub(super) struct Case {
    pub(super) transport: Transport,
    pub(super) bytes: usize,
    pub(super) callers: u8,
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (size, unit) = match self.bytes {
            bytes if bytes >= 1 << 20 => (bytes >> 20, "MiB"),
            bytes if bytes >= 1 << 10 => (bytes >> 10, "KiB"),
            bytes => (bytes, "B"),
        };
        let plural = if self.callers == 1 { "" } else { "s" };
        write!(out, "{}, {size} {unit}, {} caller{plural}", self.transport, self.callers)
    }
}
