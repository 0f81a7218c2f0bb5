//! The three measurements. Contenders take turns, so that the machine's drift hits all alike.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::launch::Launcher;
use super::options::{Case, Contender, Options, Size, Transport};
use super::results::{Failure, Idle, Load, Results, StartUp};
use super::running::Running;

const WARM_UP: Duration = Duration::from_millis(200);
const STARTS: u32 = 51;
const CALLS_BEFORE_IDLE: u32 = 10;
const SETTLE: Duration = Duration::from_millis(200);

pub(super) struct Meter<'a> {
    options: &'a Options,
    interrupted: Arc<AtomicBool>,
    pub(super) results: Results,
}

/// A contender in a measurement, with what has been gathered about it.
struct Entry<'a, T> {
    state: T,
    launcher: Launcher<'a>,
}

#[derive(Default)]
struct Sample {
    running: Option<Running>,
    times: Vec<Duration>,
    round_p50s_us: Vec<f64>,
    elapsed: Duration,
}

impl Sample {
    fn extend(&mut self, length: Duration) -> Result<()> {
        let began = Instant::now();
        let mut times = self.running.as_mut().context("not started")?.load(length)?;
        self.elapsed += began.elapsed();
        self.round_p50s_us.push(percentile_us(&mut times, 50)?);
        self.times.extend(times);
        Ok(())
    }
}

impl<'a> Meter<'a> {
    pub(super) fn new(options: &'a Options) -> Result<Self> {
        let interrupted = Arc::default();
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        Ok(Self { options, interrupted, results: Results::default() })
    }

    /// Fresh processes serve each case, so that peak memory is that case's own.
    pub(super) fn load(&mut self, case: Case) -> Result<()> {
        let what = case.to_string();
        let mut entries = self.enter(case.transport, Sample::default)?;
        self.turns(&what, &mut entries, |launcher, sample| {
            sample.running.insert(Running::start(launcher, case)?).load(WARM_UP).map(drop)
        })?;
        let turn = self.options.seconds / self.options.rounds;
        for round in 1..=self.options.rounds {
            self.turns(&what, &mut entries, |_, sample| {
                // Large calls overrun a turn. Sitting out the next ones keeps the run's length.
                if sample.elapsed < turn * round { sample.extend(turn) } else { Ok(()) }
            })?;
        }
        let mut rows = Vec::new();
        self.turns(&what, &mut entries, |launcher, sample| {
            let Sample { running, times, round_p50s_us, elapsed } = sample;
            let peak_kib =
                running.take().context("not started")?.process.memory("status", "VmHWM:")?;
            launcher.check_journal()?;
            rows.push(Load {
                case,
                contender: launcher.contender,
                calls: times.len(),
                p50_us: percentile_us(times, 50)?,
                p99_us: percentile_us(times, 99)?,
                round_p50s_us: std::mem::take(round_p50s_us),
                calls_per_second: times.len() as f64 / elapsed.as_secs_f64(),
                peak_kib: (launcher.contender != Contender::Direct).then_some(peak_kib),
            });
            Ok(())
        })?;
        rows.sort_by_key(|row| row.contender as u8);
        self.results.loads.extend(rows);
        Ok(())
    }

    pub(super) fn start_up(&mut self) -> Result<()> {
        let mut entries = self.enter(Transport::Stdio, Vec::new)?;
        for _ in 0..STARTS {
            self.turns("start-up", &mut entries, |launcher, times| {
                times.extend(Running::start(launcher, lightest(Transport::Stdio))?.first_answer);
                Ok(())
            })?;
        }
        entries.sort_by_key(|entry| entry.launcher.contender as u8);
        for Entry { launcher, state: times } in &mut entries {
            let median_us = percentile_us(times, 50)?;
            self.results.start_ups.push(StartUp {
                contender: launcher.contender,
                starts: times.len(),
                median_us,
            });
        }
        Ok(())
    }

    /// One contender at a time, since PSS shrinks while another process shares its pages.
    pub(super) fn idle(&mut self, transport: Transport) -> Result<()> {
        let mut entries = self.enter(transport, || ())?;
        entries.retain(|entry| entry.launcher.contender != Contender::Direct);
        let mut rows = Vec::new();
        self.turns(&format!("idle memory, {transport}"), &mut entries, |launcher, ()| {
            let mut running = Running::start(launcher, lightest(transport))?;
            for _ in 0..CALLS_BEFORE_IDLE {
                running.load(Duration::ZERO)?;
            }
            thread::sleep(SETTLE);
            let rss_kib = running.process.memory("smaps_rollup", "Rss:")?;
            let own_kib = running.process.memory("smaps_rollup", "Anonymous:")?;
            let pss_kib = running.process.memory("smaps_rollup", "Pss:")?;
            ensure!(rss_kib > 0, "it ended while idle");
            drop(running);
            launcher.check_journal()?;
            rows.push(Idle { transport, contender: launcher.contender, rss_kib, pss_kib, own_kib });
            Ok(())
        })?;
        self.results.idles.extend(rows);
        Ok(())
    }

    fn enter<T>(&self, transport: Transport, state: impl Fn() -> T) -> Result<Vec<Entry<'a, T>>> {
        let enter = |one| Ok(Entry { state: state(), launcher: Launcher::new(one, self.options)? });
        self.options.contenders(transport).into_iter().map(enter).collect()
    }

    /// Gives each contender one turn, and has another go first next time. One that fails is out.
    fn turns<T>(
        &mut self,
        what: &str,
        entries: &mut Vec<Entry<'a, T>>,
        mut turn: impl FnMut(&Launcher<'a>, &mut T) -> Result<()>,
    ) -> Result<()> {
        for mut entry in std::mem::take(entries) {
            let let_run =
                |runs| entry.launcher.control.iter().for_each(|control| control.let_run(runs));
            let_run(true);
            let outcome = turn(&entry.launcher, &mut entry.state);
            let_run(false);
            ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
            match outcome {
                Ok(()) => entries.push(entry),
                Err(error) => self.results.failures.push(Failure {
                    contender: entry.launcher.contender,
                    during: what.into(),
                    error: entry.launcher.explain(&error),
                }),
            }
        }
        if !entries.is_empty() {
            entries.rotate_left(1);
        }
        Ok(())
    }
}

fn lightest(transport: Transport) -> Case {
    Case { transport, bytes: Size::Small as usize, callers: 1 }
}

/// By nearest rank.
pub(super) fn percentile_us(times: &mut [Duration], percent: usize) -> Result<f64> {
    times.sort_unstable();
    let rank = (times.len() * percent).div_ceil(100).saturating_sub(1);
    Ok(times.get(rank).context("nothing was measured")?.as_nanos() as f64 / 1e3)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let mut times: Vec<_> = (1..=200).rev().map(Duration::from_micros).collect();
        assert_eq!(percentile_us(&mut times, 50).unwrap(), 100.0);
        assert_eq!(percentile_us(&mut times, 99).unwrap(), 198.0);
        assert!(percentile_us(&mut [], 50).is_err());
    }
}
