//! The small process between the proxy and a server, which makes sure that nothing the server
//! started outlives the proxy. The proxy cannot do that itself, as it may be killed outright.

use std::{
    env,
    ffi::OsString,
    fs, io,
    process::{Command, ExitCode},
    time::Duration,
};

use rustix::process::{self, Pid, Signal, WaitOptions};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep},
};

use super::process::exit_code;
use crate::log::note;

pub(super) const FLAG: &str = "--keep-child-for";
pub(super) const TERM_TO_KILL: Duration = Duration::from_secs(1);
const PARENT_CHECK: Duration = Duration::from_millis(500);
const EXIT_CHECK: Duration = Duration::from_millis(10);
const MAX_KILL_ROUNDS: usize = 20;

/// A binary that runs the proxy calls this first, since the proxy starts its own image as keeper.
pub fn keep_child_if_asked() -> Option<ExitCode> {
    let mut words = env::args_os().skip(1);
    words.next().filter(|word| word == FLAG)?;
    let proxy = words.next()?.to_str()?.parse().ok().and_then(Pid::from_raw)?;
    let program = words.next()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let kept = runtime.and_then(|runtime| runtime.block_on(keep(proxy, &program, words)));
    Some(ExitCode::from(kept.unwrap_or_else(|error| {
        note!("cannot start the server `{}`: {error}", program.display());
        127
    })))
}

async fn keep(
    proxy: Pid,
    program: &OsString,
    arguments: impl Iterator<Item = OsString>,
) -> io::Result<u8> {
    // Orphans become this process's children, also those that left the process group.
    #[cfg(target_os = "linux")]
    process::set_child_subreaper(Some(process::getpid()))?;
    let mut shutdown = std::pin::pin!(ferrule_api::os::shutdown()?);
    let mut child_exited = signal(SignalKind::child())?;
    let mut family =
        Family { server: Command::new(program).args(arguments).spawn()?.id(), code: None };
    // The pipes are the server's now, and must close when it closes them.
    let null = fs::File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;

    let orphaned = || process::getppid() != Some(proxy);
    while family.reap() && family.code.is_none() && !orphaned() {
        tokio::select! {
            () = &mut shutdown => break,
            _ = child_exited.recv() => {}
            () = sleep(PARENT_CHECK) => {}
        }
    }
    family.end().await;
    if orphaned() {
        process::kill_current_process_group(Signal::KILL)?;
    }
    Ok(family.code.unwrap_or(exit_code(None, Some(Signal::KILL.as_raw()))))
}

struct Family {
    server: u32,
    code: Option<u8>,
}

impl Family {
    /// Collects the children that have exited, and says whether any remain.
    fn reap(&mut self) -> bool {
        loop {
            match process::wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) if u32::try_from(pid.as_raw_pid()) == Ok(self.server) => {
                    self.code = Some(exit_code(status.exit_status(), status.terminating_signal()));
                }
                Ok(Some(_)) => {}
                Ok(None) => return true,
                Err(_) => return false,
            }
        }
    }

    async fn end(&mut self) {
        let _ = process::kill_current_process_group(Signal::TERM);
        let strays = descendants()
            .into_iter()
            .filter(|pid| process::getpgid(Some(*pid)) != Ok(process::getpgrp()));
        strays.for_each(|pid| _ = process::kill_process(pid, Signal::TERM));
        let deadline = Instant::now() + TERM_TO_KILL;
        while self.reap() && Instant::now() < deadline {
            sleep(EXIT_CHECK).await;
        }
        for _ in 0..MAX_KILL_ROUNDS {
            if !self.reap() {
                return;
            }
            descendants().into_iter().for_each(|pid| _ = process::kill_process(pid, Signal::KILL));
            sleep(EXIT_CHECK).await;
        }
    }
}

/// Empty where there is no `/proc`; the process group has to do there.
fn descendants() -> Vec<Pid> {
    let with_parent = |entry: fs::DirEntry| -> Option<(Pid, i32)> {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        Some((
            pid,
            String::from_utf8_lossy(&stat)
                .rsplit_once(')')?
                .1
                .split_whitespace()
                .nth(1)?
                .parse()
                .ok()?,
        ))
    };
    let mut others: Vec<(Pid, i32)> =
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent).collect();
    let (mut found, mut parents) = (Vec::new(), vec![process::getpid()]);
    while let Some(parent) = parents.pop() {
        for (child, _) in
            others.extract_if(.., |(_, its_parent)| *its_parent == parent.as_raw_pid())
        {
            found.push(child);
            parents.push(child);
        }
    }
    found
}
