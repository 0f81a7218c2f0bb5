//! What the tour runs on: a scratch folder, real processes, and the count of its checks.

use std::{
    cell::{Cell, RefCell},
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
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::Fallible;

pub(super) struct Stage {
    folder: TempDir,
    failed: Cell<usize>,
    /// Commands and calls are no longer shown.
    pub(super) is_quiet: Cell<bool>,
    /// Once control has been started: its URL and its admin key.
    control: RefCell<Option<(String, String)>>,
}

/// An MCP client whose server is `ferrule proxy` in front of the notes server.
pub(super) struct Agent {
    client: RunningService<RoleClient, ()>,
    proxy: Child,
    is_quiet: bool,
}

pub(super) struct Answer {
    pub(super) text: String,
    /// `null` unless the proxy answered in the server's place.
    pub(super) decision: Value,
}

impl Stage {
    pub(super) fn new(policy: &str) -> Fallible<Self> {
        let stage = Self {
            folder: tempfile::tempdir()?,
            failed: Cell::new(0),
            is_quiet: Cell::new(false),
            control: RefCell::default(),
        };
        fs::create_dir(stage.path("notes"))?;
        fs::write(stage.path("policy.yaml"), policy)?;
        Ok(stage)
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A second start takes the first one's address.
    pub(super) async fn start_control(&self) -> Fallible<Child> {
        let earlier = self.control.take();
        let (address, key) =
            earlier.map_or_else(|| ferrule_api::id::new("key").map(|key| ("0".into(), key)), Ok)?;
        let mut command =
            self.command(&["control", "serve", "--listen", address.trim_start_matches("http://")])?;
        let mut control = command.env("FERRULE_ADMIN_KEY", &key).stderr(Stdio::piped()).spawn()?;
        let mut line = String::new();
        BufReader::new(control.stderr.as_mut().ok_or("control has no pipe")?)
            .read_line(&mut line)
            .await?;
        let url = line
            .split_once("listening on ")
            .ok_or_else(|| format!("control did not start: {line}"))?
            .1
            .trim();
        self.control.replace(Some((url.into(), key)));
        Ok(control)
    }

    /// `authority` is the arguments that say where the policy comes from.
    pub(super) async fn start_agent(&self, authority: &[&str]) -> Fallible<Agent> {
        self.start_agent_with(authority, &[]).await
    }

    pub(super) async fn start_agent_with(
        &self,
        authority: &[&str],
        server_flags: &[&str],
    ) -> Fallible<Agent> {
        let mut command =
            self.command(&[&["proxy", "--name", "notes"], authority, &["--"]].concat())?;
        command
            .arg(env::current_exe()?)
            .args(["demo", "--notes-server", "notes"])
            .args(server_flags);
        if self.is_quiet.get() {
            command.stderr(Stdio::null());
        }
        let mut proxy = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let pipes = proxy.stdout.take().zip(proxy.stdin.take()).ok_or("the proxy has no pipes")?;
        Ok(Agent { client: ().serve(pipes).await?, proxy, is_quiet: self.is_quiet.get() })
    }

    /// Runs a `ferrule` command as a person would, and shows it with its output.
    pub(super) async fn ferrule(&self, arguments: &[&str]) -> Fallible<Output> {
        let output = self.command(arguments)?.output().await?;
        let said = String::from_utf8_lossy(&[output.stdout.as_slice(), &output.stderr].concat())
            .into_owned();
        match self.is_quiet.get() {
            true if !output.status.success() => return Err(said.into()),
            true => {}
            false => show(&format!("$ ferrule {}\n{said}", arguments.join(" "))),
        }
        Ok(output)
    }

    /// For a command whose output is a secret.
    pub(super) async fn ferrule_into(&self, arguments: &[&str], file: &str) -> Fallible<()> {
        if !self.is_quiet.get() {
            show(&format!("$ ferrule {} > {file}", arguments.join(" ")));
        }
        Ok(fs::write(self.path(file), self.command(arguments)?.output().await?.stdout)?)
    }

    pub(super) fn check(&self, holds: bool, claim: &str) {
        self.failed.set(self.failed.get() + usize::from(!holds));
        say(&format!("  [{}] {claim}", if holds { "ok" } else { "FAILED" }));
    }

    pub(super) fn failed_checks(&self) -> usize {
        self.failed.get()
    }

    pub(super) fn command(&self, arguments: &[&str]) -> io::Result<Command> {
        let mut command = Command::new(env::current_exe()?);
        command
            // The tour must not reach a control service or a database of the user's.
            .env_clear()
            .args(arguments)
            .current_dir(&self.folder)
            .env("FERRULE_HOME", self.path("home"))
            .kill_on_drop(true);
        if let Some((url, key)) = &*self.control.borrow() {
            command.env("CONTROL_PLANE_URL", url).env("FERRULE_API_KEY", key);
        }
        Ok(command)
    }
}

impl Agent {
    pub(super) async fn tools(&self) -> Fallible<Vec<String>> {
        let names: Vec<String> =
            self.client.list_all_tools().await?.into_iter().map(|tool| tool.name.into()).collect();
        self.show(&format!("agent > tools/list\n      < {}", names.join(", ")));
        Ok(names)
    }

    pub(super) async fn call(&self, tool: &'static str, arguments: Value) -> Fallible<Answer> {
        self.show(&format!("agent > {tool} {arguments}"));
        let call =
            CallToolRequestParams::new(tool).with_arguments(serde_json::from_value(arguments)?);
        let result: CallToolResult = self.client.call_tool(call).await?;
        let result = serde_json::to_value(result)?;
        let text = result
            .pointer("/content/0/text")
            .and_then(Value::as_str)
            .unwrap_or_default()
            .to_owned();
        self.show(&format!("      < {text}"));
        Ok(Answer {
            text,
            decision: result.pointer("/_meta/dev.ferrule~1decision").cloned().unwrap_or_default(),
        })
    }

    fn show(&self, text: &str) {
        if !self.is_quiet {
            show(text);
        }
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
