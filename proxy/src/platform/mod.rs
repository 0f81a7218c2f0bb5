//! All that depends on the operating system. So far that is Unix, with extras on Linux.

mod keeper;
mod process;
mod streams;

pub use keeper::keep_child_if_asked;
pub(crate) use process::{Process, ServerCommand};
pub(crate) use streams::{stdin, stdin_hung_up, stdout};
use tokio::signal::unix::{SignalKind, signal};

/// Takes over the signals that ask a program to end; the future is ready when one comes.
pub(crate) fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}
