//! A started program and its descendants: their memory, and their end.

use std::fs;
use std::os::fd::OwnedFd;
use std::process::{Child, Command};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

/// How long a process has to end after SIGTERM.
const GRACE: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

/// Ends with all its descendants when dropped.
pub(crate) struct Process {
    pub(crate) child: Child,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.spawn().with_context(|| {
            format!(
                "cannot start {:?}; install it, or leave it out with --only",
                command.get_program()
            )
        })?;
        Ok(Self { child })
    }

    /// Sums a field of /proc/PID/`file`, in KiB, over the tree less the echo server.
    pub(crate) fn memory(&self, file: &str, field: &str) -> Result<u64> {
        let echo = fs::read_link("/proc/self/exe")?;
        tree(self.child.id())
            .into_iter()
            .filter(|pid| fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|exe| exe != echo))
            .map(|pid| {
                proc_field(pid, file, field).with_context(|| format!("no {field} for {pid}"))
            })
            .sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !matches!(self.child.try_wait(), Ok(None)) {
            return;
        }
        for handle in handles(self.child.id()) {
            let _ = pidfd_send_signal(&handle, Signal::TERM);
            let _ = poll(&mut [PollFd::new(&handle, PollFlags::IN)], Some(&GRACE));
            let _ = pidfd_send_signal(&handle, Signal::KILL);
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Kills the tree under `root` if `work` overruns, which ends any read or write that waits on it.
/// Unlike a time-out on each read, this costs the measured calls nothing.
pub(crate) fn within<T>(limit: Duration, root: u32, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (done, waiting) = mpsc::channel::<()>();
    let watchdog = thread::spawn(move || {
        let overran = waiting.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
        if overran {
            for handle in handles(root) {
                let _ = pidfd_send_signal(&handle, Signal::KILL);
            }
        }
        overran
    });
    let outcome = work();
    drop(done);
    match watchdog.join() {
        Ok(false) => outcome,
        _ => Err(anyhow!("no answer within {limit:?}")),
    }
}

/// Handles stay with their process, even once its id is reused.
fn handles(root: u32) -> Vec<OwnedFd> {
    let open =
        |pid: u32| pidfd_open(Pid::from_raw(pid.try_into().ok()?)?, PidfdFlags::empty()).ok();
    tree(root).into_iter().filter_map(open).collect()
}

/// `root` and its descendants, parents first.
fn tree(root: u32) -> Vec<u32> {
    let parents: Vec<(u32, u64)> = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter_map(|pid| Some((pid, proc_field(pid, "status", "PPid:")?)))
        .collect();
    let mut tree = vec![root];
    let mut next = 0;
    while let Some(&pid) = tree.get(next) {
        tree.extend(
            parents.iter().filter(|(_, parent)| *parent == u64::from(pid)).map(|(child, _)| child),
        );
        next += 1;
    }
    tree
}

fn proc_field(pid: u32, file: &str, field: &str) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
    text.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::process::Stdio;

    use super::*;

    #[test]
    fn a_silent_tree_is_killed_and_reported() {
        let mut command = Command::new("sh");
        command.args(["-c", "sleep 600 & echo; wait"]).stdout(Stdio::piped());
        let mut process = Process::spawn(&mut command).unwrap();
        let mut output = process.child.stdout.take().unwrap();
        output.read_exact(&mut [0]).unwrap();
        assert_eq!(tree(process.child.id()).len(), 2);
        let read = || Ok(output.read_to_end(&mut Vec::new())?);
        let error = within(Duration::from_millis(10), process.child.id(), read).unwrap_err();
        assert!(error.to_string().contains("no answer"));
    }
}
