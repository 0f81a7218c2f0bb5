//! The folder that a server works in, and the check on every path that a client names.

use std::{
    ffi::OsStr,
    path::{Component, Path, PathBuf},
};

#[derive(clap::Args)]
pub(crate) struct WorkspaceArg {
    /// The folder that the tools work in
    #[arg(long, value_name = "DIR", default_value = ".")]
    workspace: PathBuf,
}

impl WorkspaceArg {
    pub(crate) fn open(&self) -> Result<Workspace, String> {
        let cause = match self.workspace.canonicalize() {
            Ok(root) if root.is_dir() => return Ok(Workspace { root }),
            Ok(_) => "not a folder".to_owned(),
            Err(error) => error.to_string(),
        };
        Err(format!("{}: {cause}; give --workspace an existing folder", self.workspace.display()))
    }
}

pub(crate) struct Workspace {
    root: PathBuf,
}

impl Workspace {
    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// Where `path` leads once symlinks are followed, relative to the root. It need not exist.
    pub(crate) fn resolve(&self, path: &str) -> Result<PathBuf, String> {
        let mut resolved = PathBuf::new();
        for name in &beneath(&self.root, path)? {
            resolved.push(name);
            let full = self.root.join(&resolved);
            if full.symlink_metadata().is_err() {
                continue;
            }
            // One message for both cases, so that it does not tell what exists outside.
            let target = full.canonicalize().ok();
            resolved = target
                .and_then(|target| Some(target.strip_prefix(&self.root).ok()?.to_owned()))
                .ok_or_else(|| {
                    format!(
                        "`{path}` has a symlink that leads outside the workspace or to nothing; \
                         name a path inside the workspace"
                    )
                })?;
            refuse_git(&resolved, path)?;
        }
        Ok(resolved)
    }

    /// Like `resolve`, but absolute.
    pub(crate) fn locate(&self, path: &str) -> Result<PathBuf, String> {
        Ok(self.root.iter().chain(&self.resolve(path)?).collect())
    }

    /// Whether the way to `path` passes through the workspace, where the agent can redirect it.
    pub(crate) fn controls(&self, path: &Path) -> bool {
        path.ancestors()
            .filter_map(|step| step.canonicalize().ok())
            .any(|step| step.starts_with(&self.root))
    }
}

/// `path` relative to `base`, judged by its spelling alone.
pub(crate) fn beneath(base: &Path, path: &str) -> Result<PathBuf, String> {
    let given = Path::new(path);
    let mut relative = PathBuf::new();
    for component in given.strip_prefix(base).unwrap_or(given).components() {
        match component {
            Component::Normal(name) => relative.push(name),
            Component::CurDir => {}
            _ => {
                return Err(format!(
                    "`{path}` may lead outside the workspace; give a relative path without `..`"
                ));
            }
        }
    }
    refuse_git(&relative, path)?;
    Ok(relative)
}

/// Some file systems ignore letter case, and trailing dots and spaces.
pub(crate) fn is_git(name: &OsStr) -> bool {
    name.to_string_lossy().trim_end_matches(['.', ' ']).eq_ignore_ascii_case(".git")
}

fn refuse_git(relative: &Path, given: &str) -> Result<(), String> {
    if relative.iter().any(is_git) {
        return Err(format!("`{given}` leads into .git, which is closed; name a working file"));
    }
    Ok(())
}
