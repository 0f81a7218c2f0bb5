//! The remotes that push and clone may reach. The list is fixed when the server starts.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use tokio_util::sync::CancellationToken;

use super::{config::Config, program::Git, repository::require_self_contained};
use crate::workspace::Workspace;

#[derive(PartialEq)]
pub(super) enum Remote {
    Local(PathBuf),
    Network(String),
}

impl Remote {
    /// As in git, a colon before the first slash marks a URL or `host:path`.
    fn parse(url: &str, base: &Path) -> Option<Self> {
        let path = url.strip_prefix("file://").unwrap_or(url);
        let names_host = path.split('/').next().is_some_and(|start| start.contains(':'));
        if names_host && !Path::new(path).is_absolute() {
            return Some(Self::Network(url.to_owned()));
        }
        base.join(path).canonicalize().ok().map(Self::Local)
    }

    pub(super) fn address(&self) -> &OsStr {
        match self {
            Self::Local(path) => path.as_os_str(),
            Self::Network(url) => url.as_ref(),
        }
    }
}

pub(super) struct Remotes {
    allowed: Vec<Remote>,
}

impl Remotes {
    /// Those `given`, and those of the repositories at the top of the workspace and one level down.
    pub(super) async fn at_start(
        git: &Git,
        workspace: &Workspace,
        given: &[String],
    ) -> Result<Self, String> {
        let mut allowed = Vec::new();
        for url in given {
            allowed.push(Remote::parse(url, Path::new(".")).ok_or_else(|| {
                format!("{url} does not exist; give --allow-remote a URL or a repository's path")
            })?);
        }
        let entries = workspace.root().read_dir().into_iter().flatten().flatten();
        let mut folders: Vec<_> = entries.map(|entry| entry.path()).collect();
        folders.push(workspace.root().to_owned());
        folders.retain(|folder| !folder.is_symlink() && require_self_contained(folder).is_ok());
        for folder in folders {
            // A config that cannot be read is reported when a call names its repository.
            if let Ok(config) = Config::read(git, &folder, &CancellationToken::new()).await {
                allowed.extend(config.remote_urls().filter_map(|url| Remote::parse(url, &folder)));
            }
        }
        Ok(Self { allowed })
    }

    /// The remote at `url`, if it is allowed. A relative path starts from `base`.
    pub(super) fn permit(
        &self,
        url: &str,
        base: &Path,
        workspace: &Workspace,
    ) -> Result<Remote, String> {
        // No message repeats the URL, which may hold a token.
        match Remote::parse(url, base).filter(|remote| self.allowed.contains(remote)) {
            None => Err("that remote is not allowed: the workspace did not have it when the \
                         server started; ask the operator to add it with --allow-remote"
                .into()),
            Some(Remote::Local(path)) if workspace.controls(&path) => {
                Err("that remote is inside the workspace, where its hooks and config cannot be \
                     trusted; ask the operator to move it out"
                    .into())
            }
            Some(remote) => Ok(remote),
        }
    }
}
