//! What differs between operating systems in files, signals and process groups. A server's
//! process is the proxy's `platform`.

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

    use rustix::process::{Pid, Signal, kill_process_group};
    use tokio::{
        process::{Child, Command},
        signal::unix::{SignalKind, signal},
    };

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

    /// A child's process group, which is killed when this is dropped.
    pub struct Group(Option<Pid>);

    impl Group {
        pub fn led_by(child: &Child) -> Self {
            Self(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)))
        }

        pub fn ask_to_stop(&self) {
            self.send(Signal::TERM);
        }

        fn send(&self, signal: Signal) {
            if let Some(leader) = self.0 {
                // An error means that the group is already gone.
                let _ = kill_process_group(leader, signal);
            }
        }
    }

    impl Drop for Group {
        fn drop(&mut self) {
            self.send(Signal::KILL);
        }
    }

    pub fn lead_new_group(command: &mut Command) {
        command.process_group(0);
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

    use tokio::{
        process::{Child, Command},
        signal::windows::{ctrl_break, ctrl_c, ctrl_close},
    };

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

    /// Without process groups only the child itself is killed, by `kill_on_drop`.
    pub struct Group;

    impl Group {
        pub fn led_by(_: &Child) -> Self {
            Self
        }

        pub fn ask_to_stop(&self) {}
    }

    pub fn lead_new_group(_: &mut Command) {}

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
