//! Putting a proxy together from its command line, and running it to its end.

use std::{env, net::SocketAddr, path::Path, process::ExitCode, sync::Arc};

use ferrule_engine::Provider;
use http::HeaderMap;

use crate::{
    Home, ProxyArgs, args,
    authority::{Authority, control, policy_file::PolicyFile},
    gate::{Gate, Identity},
    journal::{self, Destination, Journal},
    log::{self, note},
    model::Models,
    platform::ServerCommand,
    transport::{
        Target,
        listener::{self, Access},
        stdio,
        upstream::Upstream,
    },
};

const TOKEN_VARIABLE: &str = "FERRULE_CLIENT_TOKEN";

pub fn run(args: ProxyArgs) -> ExitCode {
    // One thread: a call is microseconds of work, less than handing it to another core costs.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let ended = runtime.map_err(|error| error.to_string()).and_then(|runtime| {
        let mut gate = None;
        let ended = runtime.block_on(async {
            let proxy = Proxy::assemble(args)?;
            gate = Some(proxy.gate.clone());
            // As a task, since waking the future that `block_on` drives costs a system call.
            tokio::spawn(proxy.serve()).await.map_err(|error| error.to_string())?
        });
        // Dropping the tasks records the outcome of calls that were still open.
        runtime.shutdown_background();
        gate.inspect(|gate| gate.close());
        ended
    });
    ExitCode::from(ended.unwrap_or_else(|message| {
        log::block(&format!("ferrule: {message}"));
        2
    }))
}

struct Proxy {
    gate: Arc<Gate>,
    /// A listener may serve only models.
    target: Option<Target>,
    listen: Option<(SocketAddr, Access, Models)>,
}

impl Proxy {
    fn assemble(args: ProxyArgs) -> Result<Self, String> {
        let source = source(&args)?;
        let listening = |address| {
            Ok::<_, String>((
                address,
                access(&args, address)?,
                Models::from_environment(args.prices.as_deref())?,
            ))
        };
        let listen = args.listen.map(listening).transpose()?;
        let (target, default_name) = match &args.upstream {
            Some(url) => {
                let url = args::upstream_url("--upstream", url)?;
                let host = url.host().unwrap_or_default().to_owned();
                (
                    Some(Target::Url(Arc::new(Upstream::new(
                        url,
                        args.ca_file.as_deref(),
                        own_headers(&args)?,
                    )?))),
                    host,
                )
            }
            None if args.command.is_empty() => (None, "models".into()),
            None => (
                Some(Target::Command(Arc::new(ServerCommand::new(args.command.clone())?))),
                args::program_name(&args.command),
            ),
        };
        let home = Home::locate().map_err(|error| error.to_string())?;
        let options = journal::Options { fsync: args.fsync, max_bytes: args.journal_size as u64 };
        let (agent, destination) = match &source {
            Source::File(file) => {
                (args.agent.unwrap_or_else(|| file.policy().agent_name().into()), None)
            }
            Source::Control(settings) => {
                (settings.destination.agent.clone(), Some(settings.destination.clone()))
            }
        };
        let journal = Arc::new(
            Journal::open_for(&home, options, destination).map_err(|error| error.to_string())?,
        );
        let is_named = args.name.is_some() || target.is_none();
        let identity =
            Identity { run: Arc::default(), agent, server: args.name.unwrap_or(default_name) };
        let authority = match source {
            Source::File(file) => Authority::local(&home, file, &identity)?,
            Source::Control(settings) => Authority::attach(
                &home,
                *settings,
                args.key_file.as_deref(),
                journal.clone(),
                &identity,
            )?,
        };
        if !is_named
            && let Some(pattern) =
                authority.policy().restrictions_for_other_servers(&identity.server).first()
        {
            note!(
                "`{pattern}` does not apply here, as this server goes by `{}`; name it with --name",
                identity.server
            );
        }
        let policy = authority.policy();
        if let (Some((_, _, models)), Some(Target::Command(_))) = (&listen, &target)
            && [Provider::Anthropic, Provider::Openai]
                .into_iter()
                .any(|provider| models.has(provider))
            && !policy.lists_models()
            && policy.named_models().next().is_some()
        {
            note!(
                "the server inherits the model providers' keys; with `models` in the policy it does not"
            );
        }
        let derives_headers = listen.is_none() && args.upstream.is_some();
        let gate = Arc::new(Gate::new(
            identity,
            Arc::new(authority),
            journal,
            args.limits,
            derives_headers,
        ));
        Ok(Self { gate, target, listen })
    }

    async fn serve(self) -> Result<u8, String> {
        let shutdown = ferrule_api::signals::shutdown().map_err(|error| error.to_string())?;
        tokio::spawn(self.gate.clone().follow_changes());
        let Some((address, access, models)) = self.listen else {
            return stdio::serve(
                self.gate,
                self.target.ok_or("the proxy needs a server")?,
                shutdown,
            )
            .await;
        };
        let socket = ferrule_api::http::listen(address)?;
        note!(
            "listening on http://{}/{}",
            socket.local_addr().unwrap_or(address),
            if self.target.is_some() { "mcp" } else { "v1" }
        );
        listener::serve(socket, self.gate, self.target, access, models, shutdown).await;
        Ok(0)
    }
}

enum Source {
    File(PolicyFile),
    Control(Box<control::Settings>),
}

fn source(args: &ProxyArgs) -> Result<Source, String> {
    if let Some(path) = &args.policy {
        let file = PolicyFile::open(path)?;
        if !file.policy().warnings().is_empty() {
            note!(
                "parts of the policy can have no effect; see `ferrule policy check {}`",
                path.display()
            );
        }
        return Ok(Source::File(file));
    }
    let url = args.control.clone().or_else(ferrule_api::Client::configured_url);
    let (url, agent) = url
        .zip(args.agent.as_ref())
        .ok_or("a proxy needs a policy; give --policy FILE, or --control URL and --agent NAME")?;
    let client = ferrule_api::Client::new(&url, args.key_file.as_deref())?;
    let destination = Destination::new(agent, client.key_fingerprint(), args.run.clone());
    Ok(Source::Control(Box::new(control::Settings {
        client,
        destination,
        trust_key: args.trust_key.clone(),
        allowlist: None,
        lease_id: None,
    })))
}

fn access(args: &ProxyArgs, address: SocketAddr) -> Result<Access, String> {
    let token = match &args.token_file {
        Some(path) => Some(ferrule_api::text_in(path)?),
        None => env::var(TOKEN_VARIABLE)
            .ok()
            .map(|token| token.trim().to_owned())
            .filter(|token| !token.is_empty()),
    };
    if token.is_none() && !address.ip().is_loopback() {
        return Err(format!(
            "other machines can reach {address}, so clients need a token; give one with --token-file or {TOKEN_VARIABLE}"
        ));
    }
    Ok(Access::new(token.as_deref(), args.allow_host.clone(), args.allow_origin.clone()))
}

fn own_headers(args: &ProxyArgs) -> Result<HeaderMap, String> {
    let from_variables = args.header_env.iter().map(|(name, variable)| {
        (
            name,
            env::var(variable)
                .map_err(|_| format!("the variable that --header-env names for {name} is not set")),
        )
    });
    let from_files =
        args.header_file.iter().map(|(name, path)| (name, ferrule_api::text_in(Path::new(path))));
    from_variables
        .chain(from_files)
        .map(|(name, value)| args::secret_header(name.clone(), &value?))
        .collect()
}
