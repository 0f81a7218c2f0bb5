//! A repository that has passed its checks, for the length of one call.

use std::path::{Path, PathBuf};

use tokio::sync::MutexGuard;
use tokio_util::sync::CancellationToken;

use super::{config::Config, program::Git};
use crate::{Answer, workspace::beneath};

/// Files that make git take its config or objects from somewhere else.
const REDIRECTS: [&str; 2] = ["commondir", "objects/info/alternates"];

pub(super) struct Repository<'a> {
    pub(super) git: &'a Git,
    pub(super) folder: PathBuf,
    pub(super) config: Config,
    pub(super) object_format: String,
    pub(super) cancel: CancellationToken,
    _turn: MutexGuard<'a, ()>,
}

impl<'a> Repository<'a> {
    pub(super) async fn open(
        git: &'a Git,
        folder: PathBuf,
        cancel: CancellationToken,
        turn: MutexGuard<'a, ()>,
    ) -> Result<Self, String> {
        require_self_contained(&folder)?;
        let config = Config::read(git, &folder, &cancel).await?;
        config.require_harmless()?;
        // This also fails on a broken repository, where `git diff` would compare any two files.
        let job = git.job_in(&folder).args(["rev-parse", "--show-object-format"]);
        let object_format = git.query(job, &cancel).await?.trim().to_owned();
        Ok(Self { git, folder, config, object_format, cancel, _turn: turn })
    }

    /// Runs git here, and returns as much of its stdout as the output limit allows.
    pub(super) async fn show(&self, args: &[&str]) -> Answer {
        self.git.run(self.git.job_in(&self.folder).args(args), &self.cancel).await?.stdout("git")
    }

    pub(super) async fn query(&self, args: &[&str]) -> Result<String, String> {
        self.git.query(self.git.job_in(&self.folder).args(args), &self.cancel).await
    }

    /// Symlinks are left as they are: git stores a link itself, and does not go through one.
    pub(super) fn pathspecs(&self, paths: &[String]) -> Result<Vec<String>, String> {
        let literal = |path: PathBuf| format!(":(literal)./{}", path.display());
        paths.iter().map(|path| beneath(&self.folder, path).map(literal)).collect()
    }

    pub(super) async fn submodule_exclusions(&self) -> Result<Vec<String>, String> {
        let index = self.query(&["ls-files", "--stage", "-z"]).await?;
        let submodules = index.split('\0').filter_map(|entry| entry.strip_prefix("160000 "));
        let exclude = |(_, path): (&str, &str)| {
            if path.contains(char::REPLACEMENT_CHARACTER) {
                return Err(format!("the submodule `{path}` has no UTF-8 name; rename it"));
            }
            Ok(format!(":(exclude,literal){path}"))
        };
        submodules.filter_map(|entry| entry.split_once('\t')).map(exclude).collect()
    }
}

pub(super) fn require_self_contained(folder: &Path) -> Result<(), String> {
    let data = folder.join(".git");
    if data.symlink_metadata().is_err() {
        return Err("that folder is not the top of a git repository; set `repository` to one \
                    that is, or call git_clone"
            .into());
    }
    let is_link = |name: &&str| folder.join(name).is_symlink();
    let linked = [".git", ".git/objects", ".git/refs"].iter().any(is_link);
    let redirected = REDIRECTS.iter().any(|name| data.join(name).symlink_metadata().is_ok());
    if linked || redirected || !data.is_dir() {
        return Err("this repository is refused: its .git points elsewhere, as in a linked \
                    worktree, a submodule or a shared clone; use a plain clone"
            .into());
    }
    Ok(())
}
