//! The program under test.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Front, Process, Ran, message, run, wait};

/// A scratch folder, with a `FERRULE_HOME` inside it.
#[derive(Debug)]
pub(crate) struct Home(TempDir);

impl Home {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    /// `FERRULE_HOME`, which Ferrule has to create.
    pub(crate) fn state(&self) -> PathBuf {
        self.path("state")
    }

    /// Writes a file outside the state folder, and returns its path as an argument.
    pub(crate) fn write(&self, name: &str, content: &str) -> String {
        fs::write(self.path(name), content).unwrap();
        self.path(name).display().to_string()
    }

    pub(crate) fn state_files(&self) -> Vec<PathBuf> {
        let (mut files, mut folders) = (Vec::new(), vec![self.state()]);
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                if path.is_dir() { &mut folders } else { &mut files }.push(path);
            }
        }
        files.sort();
        files
    }

    pub(crate) fn ferrule(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ferrule"));
        command.current_dir(self.0.path()).env("FERRULE_HOME", self.state());
        for name in [
            "FERRULE_CLIENT_TOKEN",
            "FERRULE_API_KEY",
            "FERRULE_ADMIN_KEY",
            "CONTROL_PLANE_URL",
            "DATABASE_URL",
            "REDIS_URL",
            "ANTHROPIC_API_KEY",
            "ANTHROPIC_BASE_URL",
            "OPENAI_API_KEY",
            "OPENAI_BASE_URL",
        ] {
            command.env_remove(name);
        }
        command
    }

    /// `ferrule proxy` with this policy; the server's arguments are still to come.
    pub(crate) fn proxy(&self, policy: &str, front: Front) -> Command {
        self.proxy_under(&["--policy", &self.write("policy.yaml", policy)], front)
    }

    pub(crate) fn proxy_under(&self, authority: &[&str], front: Front) -> Command {
        let mut command = self.ferrule();
        command.arg("proxy").args(authority);
        if front == Front::Http {
            command.args(["--listen", "127.0.0.1:0"]);
        }
        command
    }

    #[track_caller]
    pub(crate) fn run(&self, arguments: &[&str]) -> Ran {
        run(self.ferrule().args(arguments))
    }

    #[track_caller]
    pub(crate) fn journal(&self) -> Vec<Value> {
        self.run(&["audit", "list", "--json"]).ok().lines().map(message::parse).collect()
    }

    /// The pending requests for approval.
    #[track_caller]
    pub(crate) fn approvals(&self) -> Vec<Value> {
        self.run(&["approval", "list", "--json"]).ok().lines().map(message::parse).collect()
    }

    /// Waits for a request for approval, and returns the id of the oldest.
    #[track_caller]
    pub(crate) fn pending_approval(&self) -> String {
        wait::for_some("a request for approval", || {
            Some(self.approvals().first()?["id"].as_str()?.to_owned())
        })
    }

    #[track_caller]
    pub(crate) fn approve(&self, id: &str) {
        self.run(&["approval", "approve", id]).ok();
    }
}

pub(crate) struct Proxy {
    pub(crate) process: Process,
    address: Option<SocketAddr>,
}

impl Proxy {
    /// Starts the proxy and, if it listens, waits until it does.
    pub(crate) fn start(command: &mut Command) -> Self {
        let listens = command.get_args().take_while(|a| *a != "--").any(|a| a == "--listen");
        let process = Process::start(command);
        let port = listens.then(|| process.address_after("listening on").port());
        Self { process, address: port.map(|port| (Ipv4Addr::LOCALHOST, port).into()) }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address.expect("this proxy does not listen")
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}/mcp", self.address())
    }
}
