//! A stdio server: a child process, or one that a bridge starts for each connection to its socket.

use std::{io, path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{Mutex, mpsc, oneshot},
    task::JoinHandle,
    time::timeout,
};

use super::{
    lines::{self, Lines},
    wire::{Inlet, Outbound, QUEUE},
};
use crate::{
    gate::Cleared,
    mcp::Fault,
    platform::{self, Pipes, Process, ServerCommand},
};

/// How long a server whose output has ended may take to exit, and the other way round.
const LAST_WORDS: Duration = Duration::from_millis(500);

/// The containers of a pod start together, so a bridge may be a moment behind.
const BRIDGE_WAIT: Duration = Duration::from_secs(10);

pub(super) enum Origin {
    Command(Arc<ServerCommand>),
    Socket(Arc<Path>),
}

pub(super) struct Child {
    origin: Origin,
    inlet: Inlet,
    running: parking_lot::Mutex<Option<Running>>,
    starting: Mutex<()>,
}

/// Dropping this stops the process.
struct Running {
    input: mpsc::Sender<Bytes>,
    stop: oneshot::Sender<Duration>,
    supervisor: JoinHandle<u8>,
}

impl Child {
    pub(super) fn new(origin: Origin, inlet: Inlet) -> Self {
        Self { origin, inlet, running: parking_lot::Mutex::new(None), starting: Mutex::new(()) }
    }

    pub(super) async fn send(&self, cleared: Cleared) {
        if !cleared.cancels.is_empty()
            && cleared.requests.is_empty()
            && self.current_input().is_none()
        {
            return;
        }
        let sent = match self.input_for(cleared.starts_session).await {
            Ok(input) => input
                .send(cleared.bytes())
                .await
                .map_err(|_| Fault::unreachable("it has stopped reading")),
            Err(fault) => Err(fault),
        };
        if let Err(fault) = sent {
            self.inlet.fail(&cleared.requests, &fault).await;
        }
    }

    /// The way to the process, which is started if need be.
    pub(super) async fn input(&self) -> Result<mpsc::Sender<Bytes>, Fault> {
        self.input_for(false).await
    }

    pub(super) fn rest(&self) {
        self.running.lock().take();
    }

    pub(super) async fn stop(&self, grace: Duration) -> Option<u8> {
        let _turn = timeout(grace, self.starting.lock()).await;
        let Running { input, stop, supervisor } = self.running.lock().take()?;
        drop(input);
        let _ = stop.send(grace);
        supervisor.await.ok()
    }

    async fn input_for(&self, greets_itself: bool) -> Result<mpsc::Sender<Bytes>, Fault> {
        let _turn = self.starting.lock().await;
        if let Some(input) = self.current_input() {
            return Ok(input);
        }
        let (process, (stdin, stdout)) = self.start().await.map_err(Fault::unreachable)?;
        let (input, frames) = mpsc::channel(QUEUE);
        let (stop, stopped) = oneshot::channel();
        tokio::spawn(feed(stdin, frames));
        let supervisor = tokio::spawn(supervise(process, stdout, self.inlet.clone(), stopped));
        *self.running.lock() = Some(Running { input: input.clone(), stop, supervisor });
        if !greets_itself
            && let Some((initialize, answer, initialized)) = self.inlet.session.greet_again()
        {
            let _ = input.send(initialize.bytes()).await;
            let _ = timeout(self.inlet.session.gate.limits.call_timeout, answer).await;
            let _ = input.send(initialized.bytes()).await;
        }
        Ok(input)
    }

    async fn start(&self) -> io::Result<(Option<Process>, Pipes)> {
        match &self.origin {
            Origin::Command(command) => {
                let (process, stdin, stdout) =
                    command.spawn(self.inlet.session.gate.authority.policy().lists_models())?;
                Ok((Some(process), (Box::new(stdin), Box::new(stdout))))
            }
            Origin::Socket(path) => {
                let give_up = tokio::time::Instant::now() + BRIDGE_WAIT;
                loop {
                    match platform::connect(path).await {
                        Err(_) if tokio::time::Instant::now() < give_up => {
                            tokio::time::sleep(BRIDGE_WAIT / 100).await
                        }
                        connected => return connected.map(|pipes| (None, pipes)),
                    }
                }
            }
        }
    }

    fn current_input(&self) -> Option<mpsc::Sender<Bytes>> {
        let running = self.running.lock();
        running
            .as_ref()
            .filter(|running| !running.stop.is_closed())
            .map(|running| running.input.clone())
    }
}

async fn feed(stdin: impl AsyncWrite + Unpin, mut frames: mpsc::Receiver<Bytes>) {
    let mut stdin = lines::Writer::new(stdin);
    while let Some(frame) = frames.recv().await {
        if stdin.write(frame, !frames.is_empty()).await.is_err() {
            return;
        }
    }
}

/// Sees the process to its end, and returns its exit code.
async fn supervise(
    mut process: Option<Process>,
    stdout: impl AsyncRead + Send + Unpin + 'static,
    inlet: Inlet,
    mut stopped: oneshot::Receiver<Duration>,
) -> u8 {
    let mut output = tokio::spawn(read_output(stdout, inlet.clone()));
    let asked_to_stop = tokio::select! {
        grace = &mut stopped => Some(grace),
        _ = &mut output => None,
        Some(()) = OptionFuture::from(process.as_mut().map(Process::exited)) => None,
    };
    let grace = asked_to_stop.clone().and_then(Result::ok).unwrap_or(LAST_WORDS);
    let code = OptionFuture::from(process.map(|process| process.end(grace)))
        .await
        .unwrap_or(u8::from(asked_to_stop.is_none()));
    // What it wrote before it ended is still owed to the client.
    if !output.is_finished() && timeout(LAST_WORDS * 4, &mut output).await.is_err() {
        output.abort();
    }
    let why = match asked_to_stop {
        // It had nothing open, and what is open now belongs to its successor.
        Some(Err(_)) => return code,
        Some(Ok(_)) => "the server was stopped".to_owned(),
        None => format!("the server closed its output and exited with code {code}"),
    };
    let unanswered = inlet.session.unanswered();
    drop(stopped);
    inlet.fail(&unanswered, &Fault::lost(why)).await;
    if asked_to_stop.is_none() {
        inlet.pass(Outbound::Exited(code)).await;
    }
    code
}

async fn read_output(mut stdout: impl AsyncRead + Unpin, inlet: Inlet) {
    let mut lines = Lines::new(inlet.session.gate.limits.max_message_size);
    while let Ok(Some(received)) = lines.read(&mut stdout).await {
        inlet.receive(received).await;
    }
}
