//! Ferrule beside other proxies, each in front of the same echo server and under the same load.

mod attached;
mod client;
mod endurance;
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
use options::{Case, Contender, Transport};

/// Fails when a contender does. A missed target is a finding, and is only reported.
pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    fs::create_dir_all(&options.scratch)
        .with_context(|| format!("cannot make {:?}; choose another --scratch", options.scratch))?;
    let mut meter = measure::Meter::new(options)?;
    let has_thin = options.contenders(Transport::Stdio).contains(&Contender::FerruleProxy);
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
        if options.endurance > 0 && has_thin {
            writeln!(io::stderr(), "measuring endurance, {transport}")?;
            meter.results.targets.extend(endurance::measure(options, transport)?);
        }
    }
    meter.results.targets.extend(has_thin.then(|| endurance::stripped_size(options)).transpose()?);
    let print = if options.json { report::json } else { report::markdown };
    print(&mut io::stdout().lock(), &meter.results)?;
    Ok(if meter.results.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
