//! A server's process, under a keeper that leads its process group.

use std::{
    env,
    ffi::{OsStr, OsString},
    io,
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::{
    fs::{Access, access},
    process::{Pid, Signal, kill_process, kill_process_group},
};
use tokio::{
    process::{Child, ChildStdin, ChildStdout, Command},
    time::timeout,
};

use super::keeper;

/// The file that would run, and whether it may.
pub(crate) fn find_program(
    program: &Path,
    search: &OsStr,
    folder: &Path,
) -> Option<(PathBuf, bool)> {
    let candidates: Vec<PathBuf> = match program.components().count() > 1 {
        true => vec![folder.join(program)],
        false => env::split_paths(search).map(|folder| folder.join(program)).collect(),
    };
    let files = candidates.into_iter().filter(|file| file.is_file());
    files
        .map(|file| (access(&file, Access::EXEC_OK).is_ok(), file))
        .min_by_key(|(may_run, _)| !may_run)
        .map(|(may_run, file)| (file, may_run))
}

/// The keeper looks for the program itself, so that it runs under the name that it was given.
pub(crate) fn command(_found: &Path, words: &[OsString]) -> io::Result<Command> {
    // This name still works after an upgrade has replaced the file.
    let own_image = Some(PathBuf::from("/proc/self/exe")).filter(|path| path.exists());
    let mut command = Command::new(own_image.map_or_else(env::current_exe, Ok)?);
    command
        .arg0("ferrule")
        .arg(keeper::FLAG)
        .arg(std::process::id().to_string())
        .args(words)
        .process_group(0);
    Ok(command)
}

pub(crate) struct Process {
    keeper: Child,
    group: Pid,
}

impl Process {
    pub(crate) fn spawn(
        mut command: Command,
    ) -> io::Result<(Self, Option<ChildStdin>, Option<ChildStdout>)> {
        let mut keeper = command.spawn()?;
        let group = keeper
            .id()
            .and_then(|id| Pid::from_raw(i32::try_from(id).ok()?))
            .ok_or(io::ErrorKind::NotFound)?;
        let (stdin, stdout) = (keeper.stdin.take(), keeper.stdout.take());
        Ok((Self { keeper, group }, stdin, stdout))
    }

    pub(crate) async fn exited(&mut self) {
        let _ = self.keeper.wait().await;
    }

    /// Gives the server `grace` to exit, then ends it and all it started. Returns its exit code.
    pub(crate) async fn end(mut self, grace: Duration) -> u8 {
        if timeout(grace, self.exited()).await.is_err() {
            let _ = kill_process(self.group, Signal::TERM);
            let _ = timeout(keeper::TERM_TO_KILL + Duration::from_millis(400), self.exited()).await;
        }
        // In case the keeper itself was killed.
        let _ = kill_process_group(self.group, Signal::KILL);
        self.keeper.wait().await.map_or(1, |status| exit_code(status.code(), status.signal()))
    }
}

/// As a shell reports it.
pub(super) fn exit_code(code: Option<i32>, signal: Option<i32>) -> u8 {
    code.or(signal.map(|signal| 128 + signal)).and_then(|code| u8::try_from(code).ok()).unwrap_or(1)
}
