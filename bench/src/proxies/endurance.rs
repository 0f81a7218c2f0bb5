//! The thin binary alone: over many calls, with very large ones, and before a client that does not read.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use super::client::{Client, StdioClient};
use super::launch::Launcher;
use super::measure::percentile_us;
use super::options::{Case, Contender, Options, Size, Transport};
use super::running::Running;
use super::targets::Target;
use crate::call::Calls;
use crate::process::Process;

const THIN: Contender = Contender::FerruleProxy;
const SIZES: [usize; 3] = [400 << 10, 4 << 20, 30 << 20];
const TURN: Duration = Duration::from_millis(500);
const ROUNDS: usize = 7;
const MIB: f64 = 1_048_576.0;

pub(super) fn measure(options: &Options, transport: Transport) -> Result<Vec<Target>> {
    let launcher = Launcher::new(THIN, options)?;
    let mut targets = vec![growth(&launcher, transport, options.endurance)?];
    targets.extend(linearity(&launcher, transport)?);
    if transport == Transport::Stdio {
        targets.extend(slow_reader(&launcher)?);
    }
    Ok(targets)
}

pub(super) fn stripped_size(options: &Options) -> Result<Target> {
    let copy = tempfile::NamedTempFile::new_in(&options.scratch)?;
    let status =
        Command::new("strip").arg("-o").arg(copy.path()).arg(&options.ferrule_proxy).status();
    ensure!(status.context("cannot start strip")?.success(), "strip failed");
    Ok(Target::at_most(
        15.0,
        THIN,
        "stripped size, MiB".into(),
        Some(fs::metadata(copy.path())?.len() as f64 / MIB),
    ))
}

fn resident_mib(process: &Process) -> Result<f64> {
    Ok(process.memory("smaps_rollup", "Rss:")? as f64 / 1024.0)
}

fn growth(launcher: &Launcher<'_>, transport: Transport, calls: usize) -> Result<Target> {
    let (mut running, mut made) = (
        Running::start(launcher, Case { transport, bytes: Size::Small as usize, callers: 16 })?,
        0,
    );
    let mut resident_after = |count: usize| {
        while made < count {
            made += running.load(TURN)?.len();
        }
        resident_mib(&running.process)
    };
    let (early, late) = (resident_after(calls / 10)?, resident_after(calls)?);
    Ok(Target::at_most(
        1.0,
        THIN,
        format!("RSS gained from call {} to {calls}, MiB: {transport}", calls / 10),
        Some(late - early),
    ))
}

fn linearity(launcher: &Launcher<'_>, transport: Transport) -> Result<Vec<Target>> {
    let start =
        |bytes| Ok((Running::start(launcher, Case { transport, bytes, callers: 1 })?, Vec::new()));
    let mut all = SIZES.into_iter().map(start).collect::<Result<Vec<_>>>()?;
    for _ in 0..ROUNDS {
        all.iter_mut()
            .try_for_each(|(running, times)| running.load(TURN).map(|more| times.extend(more)))?;
    }
    let a_byte = all
        .iter_mut()
        .zip(SIZES)
        .map(|((_, times), bytes)| Ok((bytes >> 10, percentile_us(times, 50)? / bytes as f64)));
    let step = |[(small, before), (large, after)]: &[(usize, f64); 2]| {
        Target::at_most(
            1.5,
            THIN,
            format!("time a byte, at {large} KiB ÷ at {small} KiB: {transport}"),
            Some(after / before),
        )
    };
    Ok(a_byte.collect::<Result<Vec<_>>>()?.array_windows().map(step).collect())
}

/// The client sends and never reads. Once the pipes are full, nothing more may go in.
fn slow_reader(launcher: &Launcher<'_>) -> Result<[Target; 2]> {
    let mut process = Process::spawn(&mut launcher.stdio()?)?;
    let mut client = StdioClient::attach(&mut process)?;
    client.initialize().and_then(|()| client.list_tools())?;
    let (calls, sent) = (Calls::new(launcher.tool(), Size::Medium as usize), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            while client.send_only(&calls).is_ok() {
                sent.fetch_add(Size::Medium as usize, Relaxed);
            }
        });
        let [early, late] = [4 * TURN; 2].map(|wait| {
            thread::sleep(wait);
            sent.load(Relaxed) as f64 / MIB
        });
        let resident = resident_mib(&process);
        drop(process);
        Ok([
            Target::at_most(
                0.0,
                THIN,
                format!(
                    "MiB taken in two more seconds from a client that does not read, after {early:.1}"
                ),
                Some(late - early),
            ),
            Target::at_most(32.0, THIN, "RSS before that client, MiB".into(), Some(resident?)),
        ])
    })
}
