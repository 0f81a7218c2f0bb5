//! The `git` server.

mod arguments;
mod config;
mod program;
mod remotes;
mod repository;
mod transfer;

use rmcp::{ServerHandler, handler::server::wrapper::Parameters, tool, tool_handler, tool_router};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::{
    Answer,
    child::{ChildArgs, Environment},
    workspace::{Workspace, WorkspaceArg},
};
use arguments::{Add, Branch, Checkout, CloneInto, Commit, Diff, Log, Push, Status, branch_name};
use program::{Author, Git};
use remotes::Remotes;
use repository::Repository;

const DEFAULT_LOG_COUNT: u32 = 20;
const MAX_LOG_COUNT: u32 = 1000;

/// Looking into a submodule would run git under that repository's unchecked config.
const SKIP_SUBMODULE_FILES: &str = "--ignore-submodules=dirty";

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    workspace: WorkspaceArg,
    /// Allow push and clone with this remote, besides those the workspace has now (repeatable)
    #[arg(long, value_name = "URL")]
    allow_remote: Vec<String>,
    /// The author of commits
    #[arg(long, value_name = "NAME <MAIL>")]
    #[arg(default_value = "Ferrule agent <agent@ferrule.invalid>")]
    author: Author,
    #[command(flatten)]
    child: ChildArgs,
}

pub(crate) struct Server {
    workspace: Workspace,
    git: Git,
    remotes: Remotes,
    /// Calls take turns, since git fails where it finds the index locked.
    turn: Mutex<()>,
}

impl Server {
    pub(crate) async fn new(args: Args, host: &Environment) -> Result<Self, String> {
        let workspace = args.workspace.open()?;
        let git = Git::new(&args.child, args.author, &workspace, host)?;
        let remotes = Remotes::at_start(&git, &workspace, &args.allow_remote).await?;
        Ok(Self { workspace, git, remotes, turn: Mutex::new(()) })
    }

    async fn open(
        &self,
        path: Option<String>,
        cancel: CancellationToken,
    ) -> Result<Repository<'_>, String> {
        let turn = self.turn.lock().await;
        let folder = self.workspace.locate(path.as_deref().unwrap_or("."))?;
        Repository::open(&self.git, folder, cancel, turn).await
    }
}

#[tool_handler(name = "ferrule-git")]
impl ServerHandler for Server {}

#[tool_router]
impl Server {
    #[tool(
        description = "Clone an allowed remote into a new folder of the workspace.",
        annotations(read_only_hint = false, idempotent_hint = false, destructive_hint = false)
    )]
    async fn git_clone(
        &self,
        Parameters(CloneInto { url, path }): Parameters<CloneInto>,
        cancel: CancellationToken,
    ) -> Answer {
        let _turn = self.turn.lock().await;
        let remote = self.remotes.permit(&url, self.workspace.root(), &self.workspace)?;
        transfer::clone(&self.git, &remote, &self.workspace.locate(&path)?, &cancel).await?;
        Ok(format!("Cloned into `{path}`."))
    }

    #[tool(
        description = "Show the current branch and the changed files.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    async fn git_status(
        &self,
        Parameters(status): Parameters<Status>,
        cancel: CancellationToken,
    ) -> Answer {
        let repository = self.open(status.repository, cancel).await?;
        repository.show(&["status", "--short", "--branch", SKIP_SUBMODULE_FILES]).await
    }

    #[tool(
        description = "Show the unstaged or the staged changes as a patch.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    async fn git_diff(
        &self,
        Parameters(diff): Parameters<Diff>,
        cancel: CancellationToken,
    ) -> Answer {
        let repository = self.open(diff.repository, cancel).await?;
        let pathspecs = repository.pathspecs(&diff.paths.unwrap_or_default())?;
        let mut args = vec!["diff", "--no-ext-diff", "--no-textconv", SKIP_SUBMODULE_FILES];
        args.extend((diff.staged == Some(true)).then_some("--cached"));
        args.push("--");
        args.extend(pathspecs.iter().map(String::as_str));
        Ok(or_else(repository.show(&args).await?, "No changes."))
    }

    #[tool(
        description = "List the latest commits of the current branch.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    async fn git_log(&self, Parameters(log): Parameters<Log>, cancel: CancellationToken) -> Answer {
        let repository = self.open(log.repository, cancel).await?;
        let count = log.max_count.unwrap_or(DEFAULT_LOG_COUNT).min(MAX_LOG_COUNT);
        let count = format!("--max-count={count}");
        let args = ["log", "--format=%H %aI %an: %s", &count, "--ignore-missing", "HEAD", "--"];
        Ok(or_else(repository.show(&args).await?, "No commits."))
    }

    #[tool(
        description = "Stage files for the next commit.",
        annotations(
            read_only_hint = false,
            idempotent_hint = true,
            destructive_hint = false,
            open_world_hint = false
        )
    )]
    async fn git_add(&self, Parameters(add): Parameters<Add>, cancel: CancellationToken) -> Answer {
        if add.paths.is_empty() {
            return Err("`paths` is empty; name the files to stage, or `.` for all".into());
        }
        let repository = self.open(add.repository, cancel).await?;
        let mut pathspecs = repository.pathspecs(&add.paths)?;
        // `git add` has no flag that keeps it out of submodules.
        pathspecs.extend(repository.submodule_exclusions().await?);
        let mut args = vec!["add", "--verbose", "--"];
        args.extend(pathspecs.iter().map(String::as_str));
        Ok(or_else(repository.show(&args).await?, "Nothing new to stage."))
    }

    #[tool(
        description = "Commit the staged changes.",
        annotations(
            read_only_hint = false,
            idempotent_hint = false,
            destructive_hint = false,
            open_world_hint = false
        )
    )]
    async fn git_commit(
        &self,
        Parameters(commit): Parameters<Commit>,
        cancel: CancellationToken,
    ) -> Answer {
        let repository = self.open(commit.repository, cancel).await?;
        // With nothing staged, `git commit` prints a status that looks into submodules.
        let staged = ["diff", "--cached", "--name-only", SKIP_SUBMODULE_FILES];
        if repository.show(&staged).await?.is_empty() {
            return Err("nothing is staged; call git_add first".into());
        }
        repository.show(&["commit", &format!("--message={}", commit.message)]).await
    }

    #[tool(
        description = "Push a branch to the same name on an allowed remote, without force.",
        annotations(read_only_hint = false, idempotent_hint = false, destructive_hint = false)
    )]
    async fn git_push(
        &self,
        Parameters(push): Parameters<Push>,
        cancel: CancellationToken,
    ) -> Answer {
        let branch = branch_name(&push.branch)?;
        let name = push.remote.as_deref().unwrap_or("origin");
        let repository = self.open(push.repository, cancel).await?;
        let url = repository.config.push_url(name)?;
        let remote = self.remotes.permit(url, &repository.folder, &self.workspace)?;
        let commit = transfer::push(&repository, &remote, branch).await?;
        let pushed = format!("Pushed {branch} to {name} at {commit}.");
        // The push stands even if this fails, so the call must not report an error.
        let tracking = format!("refs/remotes/{name}/{branch}");
        Ok(match repository.show(&["update-ref", "--no-deref", &tracking, &commit]).await {
            Ok(_) => pushed,
            Err(error) => format!("{pushed} {tracking} is not updated: {error}"),
        })
    }

    #[tool(
        description = "Switch to a branch, creating it first if asked.",
        annotations(
            read_only_hint = false,
            idempotent_hint = false,
            destructive_hint = false,
            open_world_hint = false
        )
    )]
    async fn git_checkout(
        &self,
        Parameters(checkout): Parameters<Checkout>,
        cancel: CancellationToken,
    ) -> Answer {
        let branch = branch_name(&checkout.branch)?;
        let repository = self.open(checkout.repository, cancel).await?;
        // Without --quiet, git lists local changes and looks into submodules for them.
        let mut args = vec!["switch", "--quiet", "--no-overwrite-ignore"];
        args.extend((checkout.create == Some(true)).then_some("--create"));
        args.push(branch);
        repository.show(&args).await?;
        Ok(format!("Switched to {branch}."))
    }

    #[tool(
        description = "List the branches, or create one without switching to it.",
        annotations(
            read_only_hint = false,
            idempotent_hint = false,
            destructive_hint = false,
            open_world_hint = false
        )
    )]
    async fn git_branch(
        &self,
        Parameters(branch): Parameters<Branch>,
        cancel: CancellationToken,
    ) -> Answer {
        let repository = self.open(branch.repository, cancel).await?;
        let Some(name) = branch.name else {
            return Ok(or_else(repository.show(&["branch", "--all"]).await?, "No branches."));
        };
        repository.show(&["branch", "--", branch_name(&name)?]).await?;
        Ok(format!("Created {name}."))
    }
}

fn or_else(output: String, when_empty: &str) -> String {
    if output.is_empty() { when_empty.into() } else { output }
}
