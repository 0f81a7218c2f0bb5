//! What the tour runs on: a scratch folder, real processes, and the count of its checks.

use std::{
    cell::Cell,
    env, fs,
    io::{self, Write},
    path::PathBuf,
    process::{Output, Stdio},
};

use rmcp::{
    RoleClient, ServiceExt,
    model::{CallToolRequestParams, CallToolResult},
    service::RunningService,
};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::Fallible;

pub(super) struct Stage {
    folder: TempDir,
    failed: Cell<usize>,
}

/// An MCP client whose server is `ferrule proxy` in front of the notes server.
pub(super) struct Agent {
    client: RunningService<RoleClient, ()>,
    proxy: Child,
}

pub(super) struct Answer {
    pub(super) text: String,
    /// `null` unless the proxy answered in the server's place.
    pub(super) decision: Value,
}

impl Stage {
    pub(super) fn new(policy: &str) -> Fallible<Self> {
        let stage = Self { folder: tempfile::tempdir()?, failed: Cell::new(0) };
        fs::create_dir(stage.path("notes"))?;
        fs::write(stage.path("policy.yaml"), policy)?;
        Ok(stage)
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(super) async fn start_agent(&self) -> Fallible<Agent> {
        let mut command =
            self.command(&["proxy", "--policy", "policy.yaml", "--name", "notes", "--"])?;
        command.arg(env::current_exe()?).args(["demo", "--notes-server", "notes"]);
        let mut proxy = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let pipes = proxy.stdout.take().zip(proxy.stdin.take()).ok_or("the proxy has no pipes")?;
        Ok(Agent { client: ().serve(pipes).await?, proxy })
    }

    /// Runs a `ferrule` command as a person would, and shows it with its output.
    pub(super) async fn ferrule(&self, arguments: &[&str]) -> Fallible<Output> {
        let output = self.command(arguments)?.output().await?;
        show(&format!("$ ferrule {}", arguments.join(" ")));
        show(&String::from_utf8_lossy(&[output.stdout.as_slice(), &output.stderr].concat()));
        Ok(output)
    }

    pub(super) fn check(&self, holds: bool, claim: &str) {
        self.failed.set(self.failed.get() + usize::from(!holds));
        say(&format!("  [{}] {claim}", if holds { "ok" } else { "FAILED" }));
    }

    pub(super) fn failed_checks(&self) -> usize {
        self.failed.get()
    }

    fn command(&self, arguments: &[&str]) -> io::Result<Command> {
        let mut command = Command::new(env::current_exe()?);
        command
            .args(arguments)
            .current_dir(&self.folder)
            .env("FERRULE_HOME", self.path("home"))
            .kill_on_drop(true);
        Ok(command)
    }
}

impl Agent {
    pub(super) async fn tools(&self) -> Fallible<Vec<String>> {
        let names: Vec<String> =
            self.client.list_all_tools().await?.into_iter().map(|tool| tool.name.into()).collect();
        show(&format!("agent > tools/list\n      < {}", names.join(", ")));
        Ok(names)
    }

    pub(super) async fn call(&self, tool: &'static str, arguments: Value) -> Fallible<Answer> {
        show(&format!("agent > {tool} {arguments}"));
        let call =
            CallToolRequestParams::new(tool).with_arguments(serde_json::from_value(arguments)?);
        let result: CallToolResult = self.client.call_tool(call).await?;
        let result = serde_json::to_value(result)?;
        let text = result
            .pointer("/content/0/text")
            .and_then(Value::as_str)
            .unwrap_or_default()
            .to_owned();
        show(&format!("      < {text}"));
        Ok(Answer {
            text,
            decision: result.pointer("/_meta/dev.ferrule~1decision").cloned().unwrap_or_default(),
        })
    }

    pub(super) async fn leave(mut self) -> Fallible<()> {
        self.client.cancel().await?;
        self.proxy.wait().await?;
        Ok(())
    }
}

impl Answer {
    pub(super) fn refused_for(&self, reason: &str) -> bool {
        self.decision.get("reason_code").is_some_and(|code| code == reason)
    }
}

pub(super) fn say(line: &str) {
    // The checks still count when nobody reads along.
    let _ = writeln!(io::stdout(), "{line}");
}

pub(super) fn show(text: &str) {
    text.lines().for_each(|line| say(&format!("    {line}")));
}
