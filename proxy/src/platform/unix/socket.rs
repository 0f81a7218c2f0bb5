//! Unix sockets, between a bridge and its proxy.

use std::{
    fs, io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::Path,
};

use tokio::net::{UnixListener, UnixStream};

use crate::platform::Pipes;

pub(crate) struct SocketListener(UnixListener);

fn pipes(stream: UnixStream) -> Pipes {
    let (output, input) = stream.into_split();
    (Box::new(input), Box::new(output))
}

pub(crate) async fn connect(path: &Path) -> io::Result<Pipes> {
    UnixStream::connect(path).await.map(pipes)
}

impl SocketListener {
    /// Any user may connect, since the proxy is another; the folder says who gets that far.
    pub(crate) fn bind(path: &Path) -> io::Result<Self> {
        if path.symlink_metadata().is_ok_and(|left| left.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o666)).map(|()| Self(listener))
    }

    pub(crate) async fn accept(&self) -> io::Result<Pipes> {
        self.0.accept().await.map(|(stream, _)| pipes(stream))
    }
}
