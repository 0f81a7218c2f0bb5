//! Ferrule beside other proxies, each in front of the same echo server and under the same load.

mod client;
mod launch;
mod measure;
mod options;
mod report;
mod results;
mod running;
mod targets;

use std::fs;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};

pub(crate) use options::Options;
use options::{Case, Transport};

/// Fails when a contender does. A missed target is a finding, and is only reported.
pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    fs::create_dir_all(&options.scratch)
        .with_context(|| format!("cannot make {:?}; choose another --scratch", options.scratch))?;
    let mut meter = measure::Meter::new(options)?;
    for &transport in &options.transport {
        for &size in &options.size {
            for &callers in &options.callers {
                let case = Case { transport, bytes: size as usize, callers };
                writeln!(io::stderr(), "measuring {case}")?;
                meter.load(case)?;
            }
        }
        meter.idle(transport)?;
        if transport == Transport::Stdio {
            meter.start_up()?;
        }
    }
    let print = if options.json { report::json } else { report::markdown };
    print(&mut io::stdout().lock(), &meter.results)?;
    Ok(if meter.results.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
