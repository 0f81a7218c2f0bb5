//! Standard input and output on the event loop. Tokio's own hand every read to another thread,
//! which costs more than the rest of a call, so they serve only for files and terminals.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    fs::{FileType, fstat},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{UnixStream, unix::pipe},
};

pub(crate) fn stdin() -> Box<dyn AsyncRead + Send + Unpin> {
    let stdin = std::io::stdin();
    if let Some(pipe) =
        copy_if(stdin.as_fd(), FileType::Fifo).and_then(|fd| pipe::Receiver::from_owned_fd(fd).ok())
    {
        return Box::new(pipe);
    }
    socket(stdin.as_fd())
        .map_or_else(|| Box::new(tokio::io::stdin()) as _, |socket| Box::new(socket) as _)
}

pub(crate) fn stdout() -> Box<dyn AsyncWrite + Send + Unpin> {
    let stdout = std::io::stdout();
    if let Some(pipe) =
        copy_if(stdout.as_fd(), FileType::Fifo).and_then(|fd| pipe::Sender::from_owned_fd(fd).ok())
    {
        return Box::new(pipe);
    }
    socket(stdout.as_fd())
        .map_or_else(|| Box::new(tokio::io::stdout()) as _, |socket| Box::new(socket) as _)
}

/// Whether the other end of standard input is closed, even if unread bytes remain.
pub(crate) fn stdin_hung_up() -> bool {
    let stdin = std::io::stdin();
    let mut watched = [PollFd::new(&stdin, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_ok()
        && watched.iter().any(|fd| fd.revents().contains(PollFlags::HUP))
}

/// Node gives its children socket pairs, not pipes.
fn socket(fd: BorrowedFd<'_>) -> Option<UnixStream> {
    let socket = std::os::unix::net::UnixStream::from(copy_if(fd, FileType::Socket)?);
    socket.set_nonblocking(true).ok()?;
    UnixStream::from_std(socket).ok()
}

fn copy_if(fd: BorrowedFd<'_>, wanted: FileType) -> Option<OwnedFd> {
    (FileType::from_raw_mode(fstat(fd).ok()?.st_mode) == wanted)
        .then(|| fd.try_clone_to_owned().ok())?
}
