//! The git program, set up to run nothing but itself.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
};

use tokio_util::sync::CancellationToken;

use crate::{
    child::{self, ChildArgs, Environment, Finished, Job, Keep, NULL_DEVICE, Runner},
    workspace::Workspace,
};

/// Enough for the index of a repository with half a million files.
const MAX_PARSED_BYTES: usize = 64 << 20;

/// These outrank every config file.
const SETTINGS: [&str; 9] = [
    "color.ui=false",
    "commit.gpgSign=false",
    "core.fsmonitor=false",
    "core.quotePath=false",
    "diff.autoRefreshIndex=false",
    "gc.auto=0",
    "http.followRedirects=false",
    "maintenance.auto=false",
    "submodule.recurse=false",
];

#[derive(Clone)]
pub(super) struct Author {
    name: String,
    mail: String,
}

impl FromStr for Author {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.trim().strip_suffix('>').and_then(|text| text.split_once('<'));
        match parts {
            Some((name, mail)) if !name.trim().is_empty() && !mail.is_empty() => {
                Ok(Self { name: name.trim().into(), mail: mail.into() })
            }
            _ => Err("write it as 'Name <mail>'"),
        }
    }
}

pub(super) struct Git {
    runner: Runner,
    program: PathBuf,
    workspace: PathBuf,
    author: Author,
}

impl Git {
    pub(super) fn new(
        args: &ChildArgs,
        author: Author,
        workspace: &Workspace,
        host: &Environment,
    ) -> Result<Self, String> {
        // A venv in the workspace may be on PATH, and the agent could put a `git` or `ssh` there.
        let mut search_path = child::search_path(host);
        search_path.retain(|folder| folder.is_dir() && !workspace.controls(folder));
        let runner = Runner::new(args, workspace, host, search_path)?;
        let program = runner
            .find("git", &[])
            .ok_or("git is not on PATH outside the workspace; install it or mend PATH")?;
        Ok(Self { runner, program, workspace: workspace.root().to_owned(), author })
    }

    /// Git with no network and none of the operator's grants, which are for reaching remotes.
    /// It starts outside the workspace, so that it discovers no repository.
    pub(super) fn job(&self) -> Job {
        let outside = self.workspace.ancestors().last().unwrap_or(&self.workspace);
        let mut job = Job::new(&self.program, outside)
            .args(SETTINGS.into_iter().flat_map(|setting| ["-c", setting]))
            .args(["-c", &format!("core.hooksPath={NULL_DEVICE}")])
            .env("GIT_ALLOW_PROTOCOL", "file:git:http:https:ssh")
            .env("GIT_ATTR_NOSYSTEM", "1")
            .env("GIT_CONFIG_NOSYSTEM", "1")
            .env("GIT_OPTIONAL_LOCKS", "0")
            .env("GIT_TERMINAL_PROMPT", "0")
            .env("GIT_AUTHOR_NAME", &self.author.name)
            .env("GIT_AUTHOR_EMAIL", &self.author.mail)
            .env("GIT_COMMITTER_NAME", &self.author.name)
            .env("GIT_COMMITTER_EMAIL", &self.author.mail);
        job.granted = false;
        job.keep = Keep::Start;
        job
    }

    /// Naming both folders turns discovery off, and overrides `core.worktree` and `core.bare`.
    pub(super) fn job_in(&self, folder: &Path) -> Job {
        self.job()
            .args([Path::new("-C"), folder])
            .env("GIT_DIR", folder.join(".git"))
            .env("GIT_WORK_TREE", folder)
    }

    pub(super) async fn run(
        &self,
        job: Job,
        cancel: &CancellationToken,
    ) -> Result<Finished, String> {
        self.runner.run(job, cancel).await
    }

    /// All of stdout, for this server to parse.
    pub(super) async fn query(
        &self,
        mut job: Job,
        cancel: &CancellationToken,
    ) -> Result<String, String> {
        job.max_output = Some(MAX_PARSED_BYTES);
        self.run(job, cancel).await?.whole_stdout("git")
    }
}
