//! The arguments of the git tools.

use rmcp::schemars;
use serde::Deserialize;

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CloneInto {
    /// The URL of an allowed remote
    pub(super) url: String,
    /// A new or empty folder, relative to the workspace
    pub(super) path: String,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Status {
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Diff {
    /// Show what is staged, in place of what is not
    pub(super) staged: Option<bool>,
    /// Only these files or folders, relative to the repository
    pub(super) paths: Option<Vec<String>>,
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Log {
    /// How many commits; 20 by default, 1000 at most
    pub(super) max_count: Option<u32>,
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Add {
    /// Files or folders, relative to the repository; no wildcards
    pub(super) paths: Vec<String>,
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Commit {
    /// The commit message
    pub(super) message: String,
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Push {
    /// The name of a remote; origin by default
    pub(super) remote: Option<String>,
    /// The local branch to push
    pub(super) branch: String,
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Checkout {
    /// The branch to switch to
    pub(super) branch: String,
    /// Create the branch at the current commit
    pub(super) create: Option<bool>,
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Branch {
    /// The branch to create; leave it out to list the branches
    pub(super) name: Option<String>,
    /// The repository's folder; the workspace itself by default
    pub(super) repository: Option<String>,
}

/// Refuses whatever git could read as an option, a refspec or a revision.
pub(super) fn branch_name(name: &str) -> Result<&str, String> {
    let plain = name.starts_with(|first: char| first.is_alphanumeric() || first == '_')
        && name.chars().all(|it| it.is_alphanumeric() || "-_./+#@".contains(it))
        && !name.contains("..")
        && !name.starts_with("refs/")
        && name != "HEAD";
    if !plain {
        return Err(format!("`{name}` is not a plain branch name; give one such as `fix/login`"));
    }
    Ok(name)
}
