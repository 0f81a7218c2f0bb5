//! A trial's own copy of the suite's folder: a git repository, with an `origin` of its own.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use tempfile::TempDir;

use crate::{Result, program, said};

const GIT_WAIT: Duration = Duration::from_secs(60);
const MAX_DEPTH: usize = 64;

pub(crate) struct Workspace {
    root: TempDir,
    start: String,
}

impl Workspace {
    pub(crate) async fn copy_of(source: &Path) -> Result<Self> {
        let mut workspace = Self { root: tempfile::tempdir().map_err(said)?, start: String::new() };
        copy(source, &workspace.path(), 0)
            .map_err(|error| format!("cannot copy the workspace {}: {error}", source.display()))?;
        let origin = workspace.root.path().join("origin.git").to_string_lossy().into_owned();
        for words in [
            &["init", "--quiet", "--bare", &origin][..],
            &["init", "--quiet", "--initial-branch=main"],
            &["config", "user.name", "Ferrule"],
            &["config", "user.email", "eval@ferrule.invalid"],
            &["add", "--all"],
            &["commit", "--quiet", "--allow-empty", "--message=Start"],
            &["remote", "add", "origin", &origin],
            &["push", "--quiet", "origin", "main"],
        ] {
            workspace.git(words).await?;
        }
        workspace.start = workspace.git(&["rev-parse", "HEAD"]).await?.trim().into();
        Ok(workspace)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.root.path().join("work")
    }

    /// Committed or not, and without what git ignores.
    pub(crate) async fn changed_files(&self) -> Result<Vec<String>> {
        let known = self.git(&["diff", "--name-only", "--no-renames", "-z", &self.start]).await?;
        let new = self.git(&["ls-files", "--others", "--exclude-standard", "-z"]).await?;
        Ok(known
            .split('\0')
            .chain(new.split('\0'))
            .filter(|name| !name.is_empty())
            .map(String::from)
            .collect())
    }

    /// The branches at `origin`, other than `main`, that have something new.
    pub(crate) async fn pushed_branches(&self) -> Result<Vec<String>> {
        let heads = self.git(&["ls-remote", "--heads", "../origin.git"]).await?;
        let heads = heads.lines().filter_map(|line| line.split_once("\trefs/heads/"));
        Ok(heads
            .filter(|(commit, name)| *commit != self.start && *name != "main")
            .map(|(_, name)| name.into())
            .collect())
    }

    /// With none of the user's settings, such as signing or hooks.
    async fn git(&self, words: &[&str]) -> Result<String> {
        let mut git = program::command("git", &self.path());
        let inherited = std::env::vars_os()
            .map(|(name, _)| name)
            .filter(|name| name.to_string_lossy().starts_with("GIT_"));
        inherited.for_each(|name| _ = git.env_remove(name));
        git.env("GIT_CONFIG_GLOBAL", self.root.path().join("none")).env("GIT_CONFIG_NOSYSTEM", "1");
        program::output(git.args(["-c", "core.fsmonitor=false"]).args(words), &[], GIT_WAIT).await
    }
}

fn copy(from: &Path, to: &Path, depth: usize) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        match path.is_dir() {
            _ if name == ".git" => {}
            true if depth == MAX_DEPTH => {
                return Err(io::Error::other(format!("it is over {MAX_DEPTH} folders deep")));
            }
            true => copy(&path, &to.join(name), depth + 1)?,
            false => _ = fs::copy(&path, to.join(name))?,
        }
    }
    Ok(())
}
