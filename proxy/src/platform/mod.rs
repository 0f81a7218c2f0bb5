//! All that the proxy does with processes, which depends on the operating system.

mod client;
mod command;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

pub(crate) use client::ClientProcess;
pub(crate) use command::ServerCommand;
pub(crate) use system::{
    Process, SocketListener, check_folder, connect, stdin, stdin_hung_up, stdout,
};
pub use system::{allow_many_files, host_name, keep_child_if_asked};
#[cfg(unix)]
use unix as system;
#[cfg(windows)]
use windows as system;

/// The way to a peer, and the way back.
pub(crate) type Pipes =
    (Box<dyn tokio::io::AsyncWrite + Send + Unpin>, Box<dyn tokio::io::AsyncRead + Send + Unpin>);
