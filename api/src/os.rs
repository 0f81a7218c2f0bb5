//! What differs between operating systems in files and signals. Child processes are the proxy's
//! `platform`.

use std::{
    fs::{DirBuilder, File, Metadata, OpenOptions},
    io,
    path::Path,
};

#[cfg(unix)]
pub use self::unix::*;
#[cfg(windows)]
pub use self::windows::*;

#[cfg(unix)]
mod unix {
    use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};

    use tokio::signal::unix::{SignalKind, signal};

    use super::{DirBuilder, File, Metadata, OpenOptions, Path, io};

    pub fn private_folder() -> DirBuilder {
        let mut builder = DirBuilder::new();
        builder.mode(0o700);
        builder
    }

    /// Options for writing a file that, once created, only its owner can read.
    pub fn private_file() -> OpenOptions {
        let mut options = File::options();
        options.write(true).mode(0o600);
        options
    }

    pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    /// Only root can give a file away, and only root's own would need it.
    pub fn copy_access(from: &Metadata, to: &File) -> io::Result<()> {
        let _ = std::os::unix::fs::fchown(to, Some(from.uid()), Some(from.gid()));
        to.set_permissions(from.permissions())
    }

    /// Forces the names in a folder to disk.
    pub fn sync_folder(folder: &Path) -> io::Result<()> {
        File::open(folder)?.sync_all()
    }

    /// Another for a file that has been replaced.
    pub fn identity(file: &Metadata) -> u64 {
        file.ino()
    }

    pub fn changed_at(file: &Metadata) -> i128 {
        i128::from(file.ctime()) * 1_000_000_000 + i128::from(file.ctime_nsec())
    }

    /// Takes over the signals that ask a program to end; the future is ready when one comes.
    pub fn shutdown() -> io::Result<impl Future<Output = ()>> {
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
}

/// Files take their permissions from their folder, which by default is in the user's own profile.
#[cfg(windows)]
mod windows {
    use std::{
        io::{Seek, SeekFrom, Write},
        os::windows::fs::MetadataExt,
    };

    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close};

    use super::{DirBuilder, File, Metadata, OpenOptions, Path, io};

    pub fn private_folder() -> DirBuilder {
        DirBuilder::new()
    }

    pub fn private_file() -> OpenOptions {
        let mut options = File::options();
        options.write(true);
        options
    }

    pub fn write_at(mut file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(bytes)
    }

    pub fn copy_access(from: &Metadata, to: &File) -> io::Result<()> {
        to.set_permissions(from.permissions())
    }

    /// A folder cannot be synced here; NTFS logs its names itself.
    pub fn sync_folder(folder: &Path) -> io::Result<()> {
        folder.metadata().map(drop)
    }

    pub fn identity(file: &Metadata) -> u64 {
        file.creation_time()
    }

    pub fn changed_at(file: &Metadata) -> i128 {
        file.last_write_time().into()
    }

    pub fn shutdown() -> io::Result<impl Future<Output = ()>> {
        let (mut interrupt, mut broken, mut closed) = (ctrl_c()?, ctrl_break()?, ctrl_close()?);
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = broken.recv() => {}
                _ = closed.recv() => {}
            }
        })
    }
}
