//! A repository's own config, which the agent may have written.

use std::path::Path;

use tokio_util::sync::CancellationToken;

use super::program::Git;

/// Git keeps gaining keys that run programs, so the harmless ones are listed and the rest refused.
/// `*` stands for a subsection, or for every key of a section.
const HARMLESS: &[&str] = &[
    "advice.*",
    "branch.*",
    "color.*",
    // Overridden on every run.
    "commit.gpgsign",
    "core.hookspath",
    "core.autocrlf",
    "core.bare",
    "core.eol",
    "core.filemode",
    "core.ignorecase",
    "core.logallrefupdates",
    "core.longpaths",
    "core.precomposeunicode",
    "core.quotepath",
    "core.repositoryformatversion",
    "core.safecrlf",
    "core.sparsecheckout",
    "core.sparsecheckoutcone",
    "core.symlinks",
    "core.untrackedcache",
    "core.whitespace",
    "diff.algorithm",
    "diff.renames",
    "extensions.objectformat",
    "extensions.refstorage",
    "fetch.prune",
    "gc.auto",
    "index.*",
    "init.defaultbranch",
    "lfs.repositoryformatversion",
    "merge.conflictstyle",
    "merge.ff",
    "pull.ff",
    "pull.rebase",
    "push.autosetupremote",
    "push.default",
    "rebase.autosquash",
    "rebase.autostash",
    "remote.*.fetch",
    "remote.*.gh-resolved",
    "remote.*.prune",
    "remote.*.pushurl",
    "remote.*.tagopt",
    "remote.*.url",
    "remote.pushdefault",
    "rerere.enabled",
    "submodule.*.active",
    "submodule.*.url",
    "submodule.active",
    "tag.gpgsign",
    "user.*",
];

pub(super) struct Config {
    entries: Vec<(String, String)>,
}

impl Config {
    /// Has git parse the file as plain data, from outside the repository.
    pub(super) async fn read(
        git: &Git,
        folder: &Path,
        cancel: &CancellationToken,
    ) -> Result<Self, String> {
        let file = folder.join(".git/config");
        if !file.symlink_metadata().is_ok_and(|metadata| metadata.is_file()) {
            return Err(".git/config is missing or not a regular file; clone afresh".into());
        }
        let job = git.job().args(["config", "--no-includes", "--null", "--list", "--file"]);
        let listing = git.query(job.args([file]), cancel).await?;
        let entries = listing
            .split_terminator('\0')
            .map(|entry| entry.split_once('\n').unwrap_or((entry, "")))
            .map(|(key, value)| (key.to_owned(), value.to_owned()))
            .collect();
        Ok(Self { entries })
    }

    pub(super) fn require_harmless(&self) -> Result<(), String> {
        let harmless = |key: &str| HARMLESS.iter().any(|pattern| fits(key, pattern));
        match self.entries.iter().find(|(key, _)| !harmless(key)) {
            None => Ok(()),
            Some((key, _)) => Err(format!(
                "this repository is refused: .git/config sets `{}`, and a key that is not known \
                 to be harmless could run a program or redirect traffic; ask the operator to \
                 remove it",
                without_subsection(key)
            )),
        }
    }

    pub(super) fn remote_urls(&self) -> impl Iterator<Item = &str> {
        let is_url = |key: &str| fits(key, "remote.*.url") || fits(key, "remote.*.pushurl");
        self.entries.iter().filter(move |(key, _)| is_url(key)).map(|(_, url)| url.as_str())
    }

    pub(super) fn push_url(&self, remote: &str) -> Result<&str, String> {
        let values = |name: &str| -> Vec<&str> {
            let wanted = format!("remote.{remote}.{name}");
            let entries = self.entries.iter().filter(|(key, _)| *key == wanted);
            entries.map(|(_, url)| url.as_str()).collect()
        };
        match (values("pushurl").as_slice(), values("url").as_slice()) {
            ([url], _) | ([], [url]) => Ok(url),
            ([], []) => Err(format!("there is no remote named `{remote}`; give a remote's name")),
            _ => Err(format!("the remote `{remote}` has several URLs; use one that has just one")),
        }
    }
}

fn fits(key: &str, pattern: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => key.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => key == pattern,
    }
}

/// A subsection can be a URL with a token in it.
fn without_subsection(key: &str) -> String {
    let parts =
        key.split_once('.').and_then(|(section, rest)| Some((section, rest.rsplit_once('.')?.1)));
    parts.map_or_else(|| key.to_owned(), |(section, name)| format!("{section}.*.{name}"))
}
