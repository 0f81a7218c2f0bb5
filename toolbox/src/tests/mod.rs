//! Drives each server through an MCP client, with real git and real child processes.

mod annotations;
mod checks;
mod children;
mod files;
mod git;
mod git_guards;
mod research;
mod sandbox;

use std::{
    ffi::OsString,
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process,
};

use clap::Parser;
use rmcp::{RoleClient, ServiceExt, model::CallToolRequestParams, service::RunningService};
use serde_json::Value;

use crate::{Answer, Command, child::Environment};

#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// A temporary folder with `workspace/` in it. Paths are relative to the workspace, so `../x` is
/// outside.
struct Site {
    _folder: tempfile::TempDir,
    workspace: PathBuf,
    host: Environment,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let workspace = folder.path().canonicalize().unwrap().join("workspace");
        fs::create_dir(&workspace).unwrap();
        Self { _folder: folder, workspace, host: std::env::vars_os().collect() }
    }

    /// A repository with one commit on `main`, pushed to `origin` at `../origin.git`.
    fn with_repository() -> Self {
        let site = Self::new();
        site.git("init --bare --initial-branch=main ../origin.git");
        site.git("init --initial-branch=main");
        site.write("a.txt", "one\n");
        site.git("add .");
        site.git("commit -m first");
        site.git("remote add origin ../origin.git");
        site.git("push -u origin main");
        site
    }

    fn path(&self, path: &str) -> PathBuf {
        match path.strip_prefix("../") {
            Some(outside) => self.workspace.with_file_name(outside),
            None => self.workspace.join(path),
        }
    }

    fn absolute(&self, path: &str) -> String {
        self.path(path).to_str().unwrap().to_owned()
    }

    fn set_env(&mut self, name: &str, value: impl Into<OsString>) {
        self.host.insert(name.into(), value.into());
    }

    fn put_on_path(&mut self, folder: &str) {
        self.set_env(
            "PATH",
            format!("{}:{}", self.absolute(folder), std::env::var("PATH").unwrap()),
        );
    }

    fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), content).unwrap();
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    fn link(&self, path: &str, target: impl AsRef<Path>) {
        symlink(target, self.path(path)).unwrap();
    }

    /// Another process makes the file: one that this process held open while another test forked
    /// could not be run ("text file busy").
    fn script(&self, path: &str, body: &str) {
        let draft = format!("{path}.draft");
        self.write(&draft, format!("#!/bin/sh\n{body}\n"));
        self.run("install", &["-m", "755", &self.absolute(&draft), &self.absolute(path)]);
    }

    fn git(&self, args: &str) -> String {
        let args = format!("-c user.name=Test -c user.email=test@example.invalid {args}");
        self.run("git", &args.split(' ').collect::<Vec<_>>())
    }

    fn run(&self, program: &str, args: &[&str]) -> String {
        let output = process::Command::new(program)
            .args(args)
            .current_dir(&self.workspace)
            .env_clear()
            .envs(
                std::env::vars_os().filter(|(name, _)| !name.to_string_lossy().starts_with("GIT_")),
            )
            .envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")])
            .output()
            .unwrap();
        assert!(output.status.success(), "{program} {args:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    async fn serve(&self, args: &[&str]) -> Client {
        let workspace = ["--workspace", self.workspace.to_str().unwrap()];
        let cli = Cli::try_parse_from([&["toolbox"], args, &workspace].concat()).unwrap();
        let (ours, theirs) = tokio::io::duplex(1 << 16);
        let server = cli.command.serve(self.host.clone(), tokio::io::split(theirs));
        tokio::spawn(async { server.await.unwrap() });
        Client(().serve(ours).await.unwrap())
    }

    /// The tests server, with a shell script in the place of pytest.
    async fn serve_script(&self, body: &str, flags: &[&str]) -> Client {
        self.script(".venv/bin/pytest", body);
        self.serve(&[&["tests"], flags].concat()).await
    }
}

struct Client(RunningService<RoleClient, ()>);

impl Client {
    async fn call(&self, tool: &'static str, arguments: Value) -> Answer {
        let arguments = serde_json::from_value(arguments).unwrap();
        let call = CallToolRequestParams::new(tool).with_arguments(arguments);
        let result = self.0.call_tool(call).await.unwrap();
        let text = result.content[0].as_text().unwrap().text.clone();
        if result.is_error == Some(true) { Err(text) } else { Ok(text) }
    }

    async fn ok(&self, tool: &'static str, arguments: Value) -> String {
        self.call(tool, arguments).await.unwrap()
    }

    async fn fails(&self, tool: &'static str, arguments: Value, reason: &str) -> String {
        let error = self.call(tool, arguments.clone()).await.expect_err(&arguments.to_string());
        assert!(error.contains(reason), "{tool} {arguments}: {error}");
        error
    }
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
