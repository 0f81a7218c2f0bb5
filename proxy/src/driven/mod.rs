//! The proxy inside a worker. Each run gets the gate, journal and link to control that a sidecar
//! has, and the runs share one connection to each server and provider.

mod calls;
mod run;
mod tools;

use std::{path::PathBuf, sync::Arc, time::Duration};

pub use calls::{Admitted, CallFailure, ClearedCall, Refused};
use ferrule_api::{Client, jobs::Hold};
use ferrule_engine::{Memory, OWN_SERVER, Provider};
pub use run::{Answered, GatedRun, Interruption, ModelFailure};
pub use tools::ListedTool;

use crate::{
    Home,
    attest::Receivers,
    authority::{Authority, Identity, control, policy_file::PolicyFile},
    gate::Gate,
    journal::{self, Destination, Journal},
    limits::Limits,
    log::note,
    model::Models,
    servers::Servers,
    transport::line::Line,
};
pub use crate::{
    gate::{current_role, in_role},
    model::{Reply, ToolUse, chat_limit_key},
};

const STOP_GRACE: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct HostArgs {
    /// The MCP servers, as a client's `mcpServers` or a list under `servers`
    #[arg(long, value_name = "FILE", env = "MCP_CONFIG_PATH")]
    servers: Option<PathBuf>,
    /// Prices of models, which come before the built-in ones
    #[arg(long, value_name = "FILE", env = "FERRULE_PRICES")]
    prices: Option<PathBuf>,
    /// The tenant's public signing key [default: the first one seen in each run]
    #[arg(long, value_name = "KEY")]
    trust_key: Option<String>,
    #[command(flatten)]
    telemetry: crate::args::TelemetryArgs,
    #[command(flatten)]
    limits: Limits,
}

pub struct Host {
    home: Home,
    client: Client,
    key_file: Option<PathBuf>,
    args: HostArgs,
    lines: Vec<(String, Arc<Line>)>,
    allowlist: Option<String>,
    models: Arc<Models>,
    receivers: Option<Arc<Receivers>>,
}

impl Host {
    /// To be called within a runtime of one thread, on which its runs are then driven.
    pub fn new(args: HostArgs, client: Client, key_file: Option<PathBuf>) -> Result<Self, String> {
        let home = Home::locate().map_err(|error| error.to_string())?;
        let Servers { all, allowlist } = args
            .servers
            .as_deref()
            .map(|path| Servers::read(path, &home))
            .transpose()?
            .unwrap_or_default();
        let journal = Arc::new(
            Journal::open(&home, journal::Options::default()).map_err(|error| error.to_string())?,
        );
        let identity =
            Identity { run: Arc::default(), agent: "worker".into(), server: String::new() };
        let nobody = Arc::new(Authority::local(&home, PolicyFile::closed()?, &identity));
        let mut lines = Vec::new();
        for server in all {
            let target = server.target.map_err(|why| format!("server `{}`: {why}", server.name))?;
            let gate = Gate::new(
                identity.at(&server.name),
                nobody.clone(),
                journal.clone(),
                args.limits,
                false,
            );
            lines.push((server.name, Line::open(Arc::new(gate), &target)));
        }
        let models = Arc::new(Models::from_environment(args.prices.as_deref())?);
        let receivers = Receivers::read(args.telemetry.receivers.as_deref())?;
        Ok(Self { home, client, key_file, args, lines, allowlist, models, receivers })
    }

    pub fn status_address(&self) -> Option<std::net::SocketAddr> {
        self.args.telemetry.status_listen
    }

    /// By the model's name, unless only one provider is set up.
    pub fn provider_of(&self, model: &str) -> Provider {
        match [Provider::Anthropic, Provider::Openai].map(|provider| self.models.has(provider)) {
            [true, false] => Provider::Anthropic,
            [false, true] => Provider::Openai,
            _ if model.starts_with("claude") => Provider::Anthropic,
            _ => Provider::Openai,
        }
    }

    pub async fn open(
        &self,
        hold: &Hold,
        agent: &str,
        memory: Memory,
        traceparent: Option<String>,
    ) -> Result<GatedRun, String> {
        let destination =
            Destination::new(agent, self.client.key_fingerprint(), Some(hold.run_id.clone()))
                .of_worker();
        let journal =
            Journal::open_for(&self.home, journal::Options::default(), Some(destination.clone()));
        let journal = Arc::new(journal.map_err(|error| error.to_string())?);
        let settings = control::Settings {
            client: self.client.clone(),
            destination,
            trust_key: self.args.trust_key.clone(),
            allowlist: self.allowlist.clone(),
            lease_id: Some(hold.lease_id.clone()),
            client_id: None,
            flush_for: None,
        };
        let identity =
            Identity { run: Arc::default(), agent: agent.into(), server: OWN_SERVER.into() };
        let authority = Authority::drive(
            &self.home,
            settings,
            self.key_file.as_deref(),
            journal.clone(),
            &identity,
            memory,
        );
        let mut authority = authority.await?;
        (authority.receivers, authority.traceparent) = (self.receivers.clone(), traceparent);
        let authority = Arc::new(authority);
        let gate = |server: &str, is_http: bool| {
            let gate = Gate::new(
                identity.at(server),
                authority.clone(),
                journal.clone(),
                self.args.limits,
                is_http,
            );
            // A run that waits for a person lets go of its worker.
            gate.stop_holding();
            Arc::new(gate)
        };
        let servers = self.lines.iter().map(|(name, line)| {
            calls::Door::new(name, gate(name, line.is_http), Some(line.clone()))
        });
        let own = calls::Door::new(OWN_SERVER, gate(OWN_SERVER, false), None);
        Ok(GatedRun::new(hold.clone(), own, servers.collect(), self.models.clone()))
    }

    /// Starts the servers ahead of the first run, and then ships what killed workers left here.
    pub async fn keep_house(&self) {
        for (name, line) in &self.lines {
            let (name, line) = (name.clone(), line.clone());
            tokio::spawn(async move {
                line.tools().await.inspect_err(|fault| note!("server `{name}`: {}", fault.cause()))
            });
        }
        control::adopt_workers_journals(&self.home, &self.client).await;
    }

    pub async fn stop(&self) {
        let lines = self.lines.iter().map(|(_, line)| line.clone());
        let stopping: tokio::task::JoinSet<()> =
            lines.map(|line| async move { line.stop(STOP_GRACE).await }).collect();
        stopping.join_all().await;
    }
}
