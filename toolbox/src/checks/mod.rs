//! The `tests` server: test runners, linters and type checkers.

mod project;

use std::ffi::OsString;

use rmcp::{
    ServerHandler, handler::server::wrapper::Parameters, schemars, tool, tool_handler, tool_router,
};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use crate::{
    Answer,
    child::{self, ChildArgs, Environment, Job, Runner},
    workspace::{Workspace, WorkspaceArg},
};
use project::{Language, Project};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    workspace: WorkspaceArg,
    #[command(flatten)]
    child: ChildArgs,
    /// Let tests use TCP, which is otherwise denied even on loopback
    #[arg(long)]
    allow_network: bool,
}

pub(crate) struct Server {
    workspace: Workspace,
    runner: Runner,
    allow_network: bool,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Run {
    /// The file or folder to test; the whole workspace by default
    path: Option<String>,
    /// Run only the tests whose names match this
    filter: Option<String>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Check {
    /// The file or folder to check; the whole workspace by default
    path: Option<String>,
}

impl Run {
    fn path(&self) -> &str {
        self.path.as_deref().unwrap_or(".")
    }

    fn filter(&self) -> Result<Option<&str>, String> {
        match self.filter.as_deref() {
            // Pytest reads further options from the file that `@name` names.
            Some(filter) if filter.starts_with(['-', '@']) => Err(format!(
                "the filter `{filter}` would be read as an option; drop its first character"
            )),
            filter => Ok(filter.filter(|filter| !filter.is_empty())),
        }
    }
}

#[tool_handler(name = "ferrule-tests")]
impl ServerHandler for Server {}

#[tool_router]
impl Server {
    #[tool(
        description = "Run Python tests with pytest.",
        annotations(read_only_hint = false, idempotent_hint = true)
    )]
    async fn run_pytest(
        &self,
        Parameters(run): Parameters<Run>,
        cancel: CancellationToken,
    ) -> Answer {
        let (path, test) = run.path().split_once("::").unwrap_or((run.path(), ""));
        let project = Project::around(&self.workspace, path, Language::Python)?;
        let mut args = words(&["-q"]);
        args.extend(run.filter()?.into_iter().flat_map(|filter| words(&["-k", filter])));
        // Naming the project's own folder would override its `testpaths`.
        if let Some(mut target) = project.part() {
            if !test.is_empty() {
                target.push(format!("::{test}"));
            }
            args.push(target);
        }
        self.run(&project, "pytest", args, &cancel).await
    }

    #[tool(
        description = "Run JavaScript or TypeScript tests with jest.",
        annotations(read_only_hint = false, idempotent_hint = true)
    )]
    async fn run_jest(
        &self,
        Parameters(run): Parameters<Run>,
        cancel: CancellationToken,
    ) -> Answer {
        let project = Project::around(&self.workspace, run.path(), Language::JavaScript)?;
        let mut args = words(&["--ci", "--watchman=false"]);
        args.extend(run.filter()?.map(|filter| format!("--testNamePattern={filter}").into()));
        args.extend(project.part());
        self.run(&project, "jest", args, &cancel).await
    }

    #[tool(
        description = "Run the tests of the Rust package that holds a path with cargo test.",
        annotations(read_only_hint = false, idempotent_hint = true)
    )]
    async fn run_cargo_test(
        &self,
        Parameters(run): Parameters<Run>,
        cancel: CancellationToken,
    ) -> Answer {
        let project = Project::around(&self.workspace, run.path(), Language::Rust)?;
        let mut args = words(&["test", "--"]);
        args.extend(run.filter()?.map(OsString::from));
        self.run(&project, "cargo", args, &cancel).await
    }

    // Neither check is read-only: they write caches, and run build scripts and plugins.
    #[tool(
        description = "Lint with ruff, eslint or clippy, whichever fits the project.",
        annotations(read_only_hint = false, idempotent_hint = true)
    )]
    async fn check_lint(
        &self,
        Parameters(check): Parameters<Check>,
        cancel: CancellationToken,
    ) -> Answer {
        self.check(check, linter, &cancel).await
    }

    #[tool(
        description = "Check types with mypy, tsc or cargo check, whichever fits the project.",
        annotations(read_only_hint = false, idempotent_hint = true)
    )]
    async fn check_types(
        &self,
        Parameters(check): Parameters<Check>,
        cancel: CancellationToken,
    ) -> Answer {
        self.check(check, type_checker, &cancel).await
    }
}

impl Server {
    pub(crate) fn new(args: Args, host: &Environment) -> Result<Self, String> {
        let workspace = args.workspace.open()?;
        let runner = Runner::new(&args.child, &workspace, host, child::search_path(host))?;
        Ok(Self { workspace, runner, allow_network: args.allow_network })
    }

    /// Runs the checker of each language at the path, and fails if any does.
    async fn check(&self, check: Check, checker: Checker, cancel: &CancellationToken) -> Answer {
        let mut reports = Vec::new();
        for project in Project::detect(&self.workspace, check.path.as_deref().unwrap_or("."))? {
            let (program, args) = checker(&project);
            reports.push(self.run(&project, program, args, cancel).await);
        }
        let passed = reports.iter().all(Result::is_ok);
        let texts: Vec<_> = reports.into_iter().map(|(Ok(text) | Err(text))| text).collect();
        if passed { Ok(texts.join("\n")) } else { Err(texts.join("\n")) }
    }

    async fn run(
        &self,
        project: &Project,
        program: &str,
        args: Vec<OsString>,
        cancel: &CancellationToken,
    ) -> Answer {
        let path = self.runner.find(program, &project.bins).ok_or_else(|| {
            format!(
                "{program} is not installed in the project or on the server's PATH; this server \
                 downloads nothing, so ask the operator to install it"
            )
        })?;
        let mut job = Job::new(&path, &project.folder).args(args);
        job.access.network = self.allow_network;
        self.runner.run(job, cancel).await?.report(program)
    }
}

type Checker = fn(&Project) -> (&'static str, Vec<OsString>);

fn linter(project: &Project) -> (&'static str, Vec<OsString>) {
    let target = project.part().unwrap_or(".".into());
    match project.language {
        Language::Python => ("ruff", vec!["check".into(), "--no-fix".into(), target]),
        Language::JavaScript => ("eslint", vec![target]),
        Language::Rust => ("cargo", words(&["clippy", "--all-targets", "--", "-D", "warnings"])),
    }
}

fn type_checker(project: &Project) -> (&'static str, Vec<OsString>) {
    match project.language {
        Language::Python => ("mypy", vec![project.part().unwrap_or(".".into())]),
        // Given a file, tsc would ignore tsconfig.json.
        Language::JavaScript => ("tsc", words(&["--noEmit"])),
        Language::Rust => ("cargo", words(&["check", "--all-targets"])),
    }
}

fn words(words: &[&str]) -> Vec<OsString> {
    words.iter().map(OsString::from).collect()
}
