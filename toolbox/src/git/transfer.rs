//! Clone and push: the only runs of git that get the network and the operator's grants.

use std::path::Path;

use tokio_util::sync::CancellationToken;

use super::{program::Git, remotes::Remote, repository::Repository};
use crate::child::{Job, scratch_folder};

pub(super) async fn clone(
    git: &Git,
    remote: &Remote,
    destination: &Path,
    cancel: &CancellationToken,
) -> Result<(), String> {
    // Hard links would let the agent write to a local remote's objects.
    let mut job = reaching(git, remote)
        .args(["clone", "--quiet", "--no-local", "--template=", "--"])
        .args([remote.address(), destination.as_os_str()]);
    if let Remote::Local(path) = remote {
        job.access.read.push(path.clone());
    }
    git.run(job, cancel).await?.stdout("git").map(drop)
}

/// Pushes from an empty repository that borrows the objects, so that no change to the workspace's
/// config, however timed, can steer the process that holds credentials. Returns the commit.
pub(super) async fn push(
    repository: &Repository<'_>,
    remote: &Remote,
    branch: &str,
) -> Result<String, String> {
    let Repository { git, folder, object_format, cancel, .. } = repository;
    let reference = format!("refs/heads/{branch}");
    let commit = repository
        .query(&["show-ref", "--verify", "--hash", &reference])
        .await
        .map_err(|error| format!("cannot find the branch `{branch}`; see git_branch. {error}"))?;
    let commit = commit.trim();
    // An empty source would delete the remote branch.
    if commit.is_empty() || !commit.chars().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(format!("the branch `{branch}` names no commit; create it again"));
    }

    let stand_in = scratch_folder()?;
    let mut init = git
        .job()
        .args(["init", "--bare", "--template=", &format!("--object-format={object_format}")])
        .args([stand_in.path()]);
    init.access.write.push(stand_in.path().to_owned());
    git.query(init, cancel).await?;

    let mut job = reaching(git, remote)
        .env("GIT_DIR", stand_in.path())
        .env("GIT_OBJECT_DIRECTORY", folder.join(".git/objects"))
        .env("GIT_SHALLOW_FILE", folder.join(".git/shallow"))
        .args(["push", "--quiet", "--"])
        .args([remote.address(), format!("{commit}:{reference}").as_ref()]);
    job.access.write.push(stand_in.path().to_owned());
    if let Remote::Local(path) = remote {
        job.access.write.push(path.clone());
    }
    git.run(job, cancel).await?.stdout("git")?;
    Ok(commit.to_owned())
}

fn reaching(git: &Git, remote: &Remote) -> Job {
    let mut job = git.job();
    job.granted = true;
    job.access.network = matches!(remote, Remote::Network(_));
    job
}
