//! A server's command, and what it inherits.

use std::{
    env,
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    process::Stdio,
};

use tokio::process::{ChildStdin, ChildStdout};

use super::system::{self, Process};

/// The providers' keys.
const KEY_VARIABLES: [&str; 2] = ["ANTHROPIC_API_KEY", "OPENAI_API_KEY"];

/// A server gets the whole environment but these.
const OWN_SECRETS: [&str; 3] = ["FERRULE_API_KEY", "FERRULE_ADMIN_KEY", "FERRULE_CLIENT_TOKEN"];

pub(crate) struct ServerCommand {
    words: Vec<OsString>,
    found: PathBuf,
    /// `None` for the one server of a command line.
    environment: Option<Vec<(String, String)>>,
    folder: Option<PathBuf>,
    /// The variables that hold other servers' credentials.
    pub(crate) withheld: Vec<String>,
}

impl ServerCommand {
    /// Fails now if the program cannot be run, not when the first client comes.
    pub(crate) fn new(
        words: Vec<OsString>,
        environment: Option<Vec<(String, String)>>,
        folder: Option<PathBuf>,
    ) -> Result<Self, String> {
        if let Some(missing) = folder.as_ref().filter(|folder| !folder.is_dir()) {
            return Err(format!("its `cwd`, {}, is no folder", missing.display()));
        }
        let own_path = environment
            .iter()
            .flatten()
            .find(|(name, _)| name == "PATH")
            .map(|(_, path)| path.into());
        let search = own_path.or(env::var_os("PATH")).unwrap_or("/bin:/usr/bin".into());
        let program = Path::new(words.first().ok_or("the server's command is empty")?);
        let why = match system::find_program(
            program,
            &search,
            folder.as_deref().unwrap_or(Path::new(".")),
        ) {
            Some((found, true)) => {
                return Ok(Self { words, found, environment, folder, withheld: Vec::new() });
            }
            Some(_) => "it is not executable; allow that with `chmod +x`",
            None if program.to_string_lossy().contains(' ') => {
                "command not found; give the program and each argument as separate words"
            }
            None if program.components().count() > 1 => "no such file was found; check the path",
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
        let mut command = system::command(&self.found, &self.words)?;
        OWN_SECRETS.iter().for_each(|name| _ = command.env_remove(name));
        self.withheld.iter().for_each(|name| _ = command.env_remove(name));
        if serves_models || self.environment.is_some() {
            KEY_VARIABLES.iter().for_each(|name| _ = command.env_remove(name));
        }
        command
            .envs(self.environment.iter().flatten().cloned())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        self.folder.iter().for_each(|folder| _ = command.current_dir(folder));
        match Process::spawn(command)? {
            (process, Some(stdin), Some(stdout)) => Ok((process, stdin, stdout)),
            _ => Err(io::Error::other("the process has no pipes")),
        }
    }
}
