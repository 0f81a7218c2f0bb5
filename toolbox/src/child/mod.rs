//! Runs child processes: no shell, a clean environment, limits on time and output, and a sandbox.

mod environment;
mod os;
mod output;
mod sandbox;
mod supervise;
mod toolchains;

use std::{
    ffi::{OsStr, OsString},
    io::{self, Write},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use tokio::process::Command;
use tokio_util::sync::CancellationToken;

use crate::workspace::Workspace;
pub(crate) use environment::{Environment, search_path};
pub(crate) use os::{NULL_DEVICE, scratch_folder, stop_signal};
use output::Capture;
pub(crate) use output::{Finished, Keep};
pub(crate) use sandbox::Access;
#[cfg(all(test, unix))]
pub(crate) use sandbox::shortfall;

#[derive(clap::Args)]
pub(crate) struct ChildArgs {
    /// Kill a child process, and all that it started, after this long
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    timeout: u64,
    /// Keep this much of a child's stdout, and as much of its stderr
    #[arg(long, value_name = "BYTES", default_value_t = 65_536)]
    max_output: usize,
    /// Hand this environment variable on to child processes (repeatable)
    #[arg(long, value_name = "NAME")]
    pass_env: Vec<OsString>,
    /// Let child processes read this file or folder too (repeatable)
    #[arg(long, value_name = "PATH")]
    allow_read: Vec<PathBuf>,
    /// Let child processes read and write this file or folder too (repeatable)
    #[arg(long, value_name = "PATH")]
    allow_write: Vec<PathBuf>,
}

/// One run of one program.
pub(crate) struct Job {
    command: Command,
    /// What this job may reach beyond what every job may.
    pub(crate) access: Access,
    /// Whether it gets what `--pass-env`, `--allow-read` and `--allow-write` name.
    pub(crate) granted: bool,
    pub(crate) keep: Keep,
    /// Replaces `--max-output`, for output that is parsed and not shown.
    pub(crate) max_output: Option<usize>,
}

impl Job {
    pub(crate) fn new(program: &Path, folder: &Path) -> Self {
        let mut command = Command::new(program);
        command.current_dir(folder).env_clear().kill_on_drop(true);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        ferrule_api::os::lead_new_group(&mut command);
        let access = Access::default();
        Self { command, access, granted: true, keep: Keep::End, max_output: None }
    }

    pub(crate) fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }
}

pub(crate) struct Runner {
    timeout: Duration,
    max_output: usize,
    search_path: Vec<PathBuf>,
    environment: Environment,
    access: Access,
    granted_environment: Environment,
    granted_access: Access,
}

impl Runner {
    pub(crate) fn new(
        args: &ChildArgs,
        workspace: &Workspace,
        host: &Environment,
        search_path: Vec<PathBuf>,
    ) -> Result<Self, String> {
        if let Some(shortfall) = sandbox::shortfall() {
            let _ = writeln!(io::stderr(), "ferrule toolbox: {shortfall}");
        }
        let environment = environment::clean(host, &search_path)?;
        let home = environment::home(host);
        let read = toolchains::readable(workspace, &search_path, &environment, home.as_deref());
        let mut granted_environment = host.clone();
        granted_environment.retain(|name, _| args.pass_env.contains(name));
        Ok(Self {
            timeout: Duration::from_secs(args.timeout),
            max_output: args.max_output,
            search_path,
            environment,
            access: Access { read, write: vec![workspace.root().to_owned()], network: false },
            granted_environment,
            granted_access: Access {
                read: existing("--allow-read", &args.allow_read)?,
                write: existing("--allow-write", &args.allow_write)?,
                network: false,
            },
        })
    }

    /// Looks for a program in `first`, then on the search path.
    pub(crate) fn find(&self, program: &str, first: &[PathBuf]) -> Option<PathBuf> {
        first.iter().chain(&self.search_path).find_map(|folder| os::executable(folder, program))
    }

    pub(crate) async fn run(
        &self,
        job: Job,
        cancel: &CancellationToken,
    ) -> Result<Finished, String> {
        if cancel.is_cancelled() {
            return Err("the call was cancelled".into());
        }
        let Job { mut command, mut access, granted, keep, max_output } = job;
        let scratch = scratch_folder()?;
        access.write.push(scratch.path().to_owned());
        access.include(&self.access);

        let mut environment = self.environment.clone();
        environment.extend(["HOME", "TMPDIR"].map(|name| (name.into(), scratch.path().into())));
        if granted {
            access.include(&self.granted_access);
            environment.extend(self.granted_environment.clone());
        }
        // What the job set itself stands.
        for (name, _) in command.as_std().get_envs() {
            environment.remove(name);
        }
        command.envs(environment);

        let program = PathBuf::from(command.as_std().get_program());
        let failed = |error| format!("cannot run {}: {error}", program.display());
        let child = sandbox::spawn(&mut command, &access).map_err(failed)?;
        let capture = Capture::new(keep, max_output.unwrap_or(self.max_output));
        supervise::supervise(child, capture, self.timeout, cancel).await.map_err(failed)
    }
}

fn existing(flag: &str, paths: &[PathBuf]) -> Result<Vec<PathBuf>, String> {
    let resolve = |path: &PathBuf| {
        path.canonicalize()
            .map_err(|error| format!("{}: {error}; give {flag} an existing path", path.display()))
    };
    paths.iter().map(resolve).collect()
}
