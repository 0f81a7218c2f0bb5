//! A contender that is up, with its callers connected.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::client::{Client, HttpClient, StdioClient, joined};
use super::launch::{Launcher, Listening, PATIENCE};
use super::options::{Case, Transport};
use crate::call::Calls;
use crate::process::{Process, within};

enum Callers {
    Http(Vec<HttpClient>),
    Stdio(StdioClient, u8),
}

/// Fields drop in order: callers hang up, then the proxy ends, then its server.
pub(super) struct Running {
    callers: Callers,
    pub(super) process: Process,
    _upstream: Option<Process>,
    calls: Calls,
    /// From spawn to the answer to `initialize`; stdio only.
    pub(super) first_answer: Option<Duration>,
}

impl Running {
    pub(super) fn start(launcher: &Launcher<'_>, case: Case) -> Result<Self> {
        let calls = Calls::new(launcher.tool(), case.bytes);
        match case.transport {
            Transport::Http => {
                let Listening { process, port, upstream } = launcher.listen()?;
                let connect = |_| {
                    let mut client = HttpClient::connect(port, launcher.path())?;
                    client.initialize()?;
                    client.list_tools().map(|()| client)
                };
                let clients = within(PATIENCE, process.child.id(), || {
                    (0..case.callers).map(connect).collect()
                })?;
                Ok(Self {
                    callers: Callers::Http(clients),
                    process,
                    _upstream: upstream,
                    calls,
                    first_answer: None,
                })
            }
            Transport::Stdio => {
                let mut command = launcher.stdio()?;
                let spawned = Instant::now();
                let mut process = Process::spawn(&mut command)?;
                let mut client = StdioClient::attach(&mut process)?;
                let first_answer = within(PATIENCE, process.child.id(), || {
                    client.initialize()?;
                    let elapsed = spawned.elapsed();
                    client.list_tools().map(|()| Some(elapsed))
                })?;
                let callers = Callers::Stdio(client, case.callers);
                Ok(Self { callers, process, _upstream: None, calls, first_answer })
            }
        }
    }

    /// Calls for about `length`, each caller at least once, and returns the time of every call.
    pub(super) fn load(&mut self, length: Duration) -> Result<Vec<Duration>> {
        let deadline = Instant::now() + length;
        let calls = &self.calls;
        within(length + PATIENCE, self.process.child.id(), || match &mut self.callers {
            Callers::Stdio(client, 1) => client.call_until(calls, deadline),
            Callers::Stdio(client, callers) => client.overlap_until(calls, *callers, deadline),
            Callers::Http(clients) => thread::scope(|scope| {
                let threads: Vec<_> = clients
                    .iter_mut()
                    .map(|client| scope.spawn(move || client.call_until(calls, deadline)))
                    .collect();
                Ok(threads.into_iter().map(joined).collect::<Result<Vec<_>>>()?.concat())
            }),
        })
    }
}
