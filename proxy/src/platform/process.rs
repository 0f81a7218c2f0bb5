//! Starting and ending a server's process.

use std::{
    env,
    ffi::OsString,
    io,
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::Stdio,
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

/// A server gets the whole environment but these.
const OWN_SECRETS: [&str; 3] = ["FERRULE_API_KEY", "FERRULE_ADMIN_KEY", "FERRULE_CLIENT_TOKEN"];

pub(crate) struct ServerCommand {
    words: Vec<OsString>,
    /// `None` for the one server of a command line.
    environment: Option<Vec<(String, String)>>,
    folder: Option<PathBuf>,
}

impl ServerCommand {
    pub(crate) fn new(words: Vec<OsString>) -> Result<Self, String> {
        Self { words, environment: None, folder: None }.checked()
    }

    /// From a file of servers.
    pub(crate) fn listed(
        words: Vec<OsString>,
        environment: Vec<(String, String)>,
        folder: Option<PathBuf>,
    ) -> Result<Self, String> {
        match folder.as_ref().filter(|folder| !folder.is_dir()) {
            Some(missing) => Err(format!("its `cwd`, {}, is no folder", missing.display())),
            None => Self { words, environment: Some(environment), folder }.checked(),
        }
    }

    /// Fails now if the program cannot be run, not when the first client comes.
    fn checked(self) -> Result<Self, String> {
        let own_path = self
            .environment
            .iter()
            .flatten()
            .find(|(name, _)| name == "PATH")
            .map(|(_, path)| path.into());
        let program = Path::new(self.words.first().ok_or("the server's command is empty")?);
        let is_path = program.components().count() > 1;
        let candidates: Vec<PathBuf> = match is_path {
            true => vec![self.folder.clone().unwrap_or_default().join(program)],
            false => env::split_paths(
                &own_path.or(env::var_os("PATH")).unwrap_or("/bin:/usr/bin".into()),
            )
            .map(|folder| folder.join(program))
            .collect(),
        };
        let why = match candidates
            .iter()
            .filter(|file| file.is_file())
            .map(|file| access(file, Access::EXEC_OK).is_ok())
            .max()
        {
            Some(true) => return Ok(self),
            Some(false) => "it is not executable; allow that with `chmod +x`",
            None if program.to_string_lossy().contains(' ') => {
                "command not found; give the program and each argument as separate words"
            }
            None if is_path => "no such file was found; check the path",
            None => {
                "command not found on PATH; install it or give its full path (desktop clients set a short PATH)"
            }
        };
        Err(format!("cannot start the server `{}`: {why}", program.display()))
    }

    /// A lone server may use a model itself, so it loses the providers' keys only if the proxy
    /// `serves_models`. One from a file has them only through its `env`.
    pub(crate) fn spawn(
        &self,
        serves_models: bool,
    ) -> io::Result<(Process, ChildStdin, ChildStdout)> {
        // This name still works after an upgrade has replaced the file.
        let own_image = Some(PathBuf::from("/proc/self/exe")).filter(|path| path.exists());
        let mut command = Command::new(own_image.map_or_else(env::current_exe, Ok)?);
        command
            .arg0("ferrule")
            .arg(keeper::FLAG)
            .arg(std::process::id().to_string())
            .args(&self.words);
        OWN_SECRETS.iter().for_each(|name| _ = command.env_remove(name));
        if serves_models || self.environment.is_some() {
            crate::model::KEY_VARIABLES.iter().for_each(|name| _ = command.env_remove(name));
        }
        command.envs(self.environment.iter().flatten().cloned());
        self.folder.iter().for_each(|folder| _ = command.current_dir(folder));
        let mut keeper =
            command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let group = keeper.id().and_then(|id| Pid::from_raw(i32::try_from(id).ok()?));
        match (keeper.stdin.take(), keeper.stdout.take(), group) {
            (Some(stdin), Some(stdout), Some(group)) => {
                Ok((Process { keeper, group }, stdin, stdout))
            }
            _ => Err(io::Error::other("the process has no pipes")),
        }
    }
}

/// A server, through the keeper that leads its process group.
pub(crate) struct Process {
    keeper: Child,
    group: Pid,
}

impl Process {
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
