//! Windows. A job object does the keeper's work: when the proxy goes, however it goes, the system
//! ends all that the server started.

use std::{
    env,
    ffi::{OsStr, OsString},
    io,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use process_wrap::tokio::{ChildWrapper, CommandWrap, JobObject, KillOnDrop};
pub(crate) use tokio::io::{stdin, stdout};
use tokio::{
    process::{ChildStdin, ChildStdout, Command},
    time::timeout,
};

pub fn keep_child_if_asked() -> Option<ExitCode> {
    None
}

pub fn host_name() -> String {
    env::var("COMPUTERNAME").unwrap_or_default()
}

/// There is no such limit to raise.
pub fn allow_many_files() {}

/// The end shows only when the input has been read.
pub(crate) fn stdin_hung_up() -> bool {
    false
}

pub(crate) fn check_folder(folder: &Path) -> io::Result<()> {
    folder.read_dir().map(drop)
}

/// By `PATHEXT`, as a shell would: `npx` is `npx.cmd`, which the system does not find by itself.
pub(crate) fn find_program(
    program: &Path,
    search: &OsStr,
    folder: &Path,
) -> Option<(PathBuf, bool)> {
    which::which_in(program, Some(search), std::path::absolute(folder).ok()?)
        .ok()
        .map(|found| (found, true))
}

/// The standard library quotes a batch file's arguments, or refuses them.
pub(crate) fn command(found: &Path, words: &[OsString]) -> io::Result<Command> {
    let mut command = Command::new(found);
    command.args(words.get(1..).ok_or(io::ErrorKind::InvalidInput)?);
    Ok(command)
}

pub(crate) struct Process(Box<dyn ChildWrapper>);

impl Process {
    pub(crate) fn spawn(
        command: Command,
    ) -> io::Result<(Self, Option<ChildStdin>, Option<ChildStdout>)> {
        let mut child = CommandWrap::from(command).wrap(KillOnDrop).wrap(JobObject).spawn()?;
        let (stdin, stdout) = (child.stdin().take(), child.stdout().take());
        Ok((Self(child), stdin, stdout))
    }

    /// The server itself, whatever else is in its job.
    pub(crate) async fn exited(&mut self) {
        let _ = self.0.inner_mut().wait().await;
    }

    pub(crate) async fn end(mut self, grace: Duration) -> u8 {
        // What a shell reports for a killed process, which is no failure of the server's.
        const KILLED: u8 = 137;
        let status = timeout(grace, self.0.inner_mut().wait()).await;
        let _ = self.0.start_kill();
        status.map_or(KILLED, |status| {
            status.ok().and_then(|status| u8::try_from(status.code()?).ok()).unwrap_or(1)
        })
    }
}

/// Bridges are for pods, which run on Linux.
pub(crate) enum SocketListener {}

pub(crate) async fn connect(_: &std::path::Path) -> std::io::Result<super::Pipes> {
    Err(std::io::ErrorKind::Unsupported.into())
}

impl SocketListener {
    pub(crate) fn bind(_: &std::path::Path) -> std::io::Result<Self> {
        Err(std::io::ErrorKind::Unsupported.into())
    }

    pub(crate) async fn accept(&self) -> std::io::Result<super::Pipes> {
        match *self {}
    }
}
