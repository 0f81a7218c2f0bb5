//! The control service behind the attached contender.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, anyhow};
use ferrule_api::{Client, access::Key};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::options::Options;
use crate::process::Process;

const AGENT: &str = "bench";

pub(super) struct Control {
    process: Process,
    url: String,
    key: String,
}

impl Control {
    pub(super) fn start(options: &Options, folder: &Path) -> Result<Self> {
        let (process, url, admin_key) =
            crate::control::serve(&options.ferrule, &folder.join("control"), "")?;
        let agent = json!({"name": AGENT, "source": fs::read_to_string(&options.policy)?});
        let made: Key = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(async {
                let admin = Client::with_key(&url, &admin_key).map_err(|why| anyhow!(why))?;
                admin.post::<Value>("/v1/registry/agents", &agent).await?;
                anyhow::Ok(
                    admin.post("/v1/api-keys", &json!({"role": "sidecar", "agent": AGENT})).await?,
                )
            })?;
        Ok(Self { process, url, key: made.key.unwrap_or_default() })
    }

    pub(super) fn attach(&self, proxy: &mut Command) {
        proxy.args(["--control", &self.url, "--agent", AGENT]).env("FERRULE_API_KEY", &self.key);
    }

    /// It stands still in the others' turns, which its backlog would otherwise slow.
    pub(super) fn let_run(&self, runs: bool) {
        let _ = kill_process(
            Pid::from_child(&self.process.child),
            if runs { Signal::CONT } else { Signal::STOP },
        );
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.let_run(true);
    }
}
