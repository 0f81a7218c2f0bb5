//! Putting a proxy together from its command line, and running it to its end.

use std::{env, net::SocketAddr, path::Path, process::ExitCode, sync::Arc};

use ferrule_api::telemetry::Tracing;
use ferrule_engine::{Digest, Provider, history::OBSERVING};
use http::HeaderMap;

use crate::{
    Home, ProxyArgs, args,
    attest::Receivers,
    authority::{Authority, Identity, control, policy_file::PolicyFile},
    gate::Gate,
    journal::{self, Destination, Journal},
    listener::{self, Access},
    log::{self, note},
    model::Models,
    platform::{ClientProcess, ServerCommand},
    servers::{Server, Servers},
    transport::{
        self, Target,
        oauth::Grant,
        stdio,
        upstream::{self, Upstream},
    },
};

const TOKEN_VARIABLE: &str = "FERRULE_CLIENT_TOKEN";

pub fn run(mut args: ProxyArgs) -> ExitCode {
    // One thread: a call is microseconds of work, less than handing it to another core costs.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let ended = runtime.map_err(|error| error.to_string()).and_then(|runtime| {
        if let Some(args::OtherJob::Bridge(bridge)) = args.other_job.take() {
            return runtime.block_on(crate::bridge::run(bridge)).map(|()| 0);
        }
        let (_tracing, mut gate) = (Tracing::start("ferrule-proxy"), None);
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
        let home = args
            .home
            .as_ref()
            .map_or_else(Home::locate, |home| Ok(Home::at(home)))
            .map_err(|error| error.to_string())?;
        let Servers { all: servers, allowlist } = args
            .servers
            .as_deref()
            .map(|path| Servers::read(path, &home))
            .transpose()?
            .unwrap_or_default();
        let client = (args.agent.is_some() && args.listen.is_none() && args.run.is_none())
            .then(ClientProcess::find)
            .flatten();
        let source = source(&args, allowlist, client.as_ref())?;
        let listening = |address| {
            Ok::<_, String>((
                address,
                access(&args, address)?,
                Models::from_environment(args.prices.as_deref())?,
            ))
        };
        let listen = args.listen.map(listening).transpose()?;
        let (mut target, default_name) = lone_server(&args, &home)?;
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
        let mut authority = match source {
            Source::File(file) => Authority::local(&home, *file, &identity),
            Source::Control(settings) => Authority::attach(
                &home,
                *settings,
                args.key_file.as_deref().or(args.service_account_token.as_deref()),
                journal.clone(),
                &identity,
            )?,
        };
        authority
            .begin_run(&home, &identity, client.as_ref())
            .map_err(|error| error.to_string())?;
        authority.keep_policy();
        authority.receivers = Receivers::read(args.telemetry.receivers.as_deref())?;
        let (policy, authority) = (authority.policy(), Arc::new(authority));
        if !is_named
            && let Some(pattern) = policy.restrictions_for_other_servers(&identity.server).first()
        {
            note!(
                "`{pattern}` does not apply here, as this server goes by `{}`; name it with --name",
                identity.server
            );
        }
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
        let gate_of = |server: &str, derives_headers: bool| {
            Gate::new(
                identity.at(server),
                authority.clone(),
                journal.clone(),
                args.limits,
                derives_headers,
            )
        };
        let mut gate = gate_of(&identity.server, listen.is_none() && args.upstream.is_some());
        if args.servers.is_some() {
            let source = |Server { name, target }| {
                target.as_ref().err().inspect(|why| note!("server `{name}` is left out: {why}"));
                transport::Source {
                    gate: Arc::new(gate_of(&name, matches!(target, Ok(Target::Url(_))))),
                    target,
                }
            };
            let sources: Arc<[transport::Source]> = servers.into_iter().map(source).collect();
            if sources.iter().all(|source| source.target.is_err()) {
                return Err("the file has no server that can be started".into());
            }
            gate = gate.in_front_of(sources.iter().map(|source| source.gate.clone()).collect());
            target = Some(Target::Several(sources));
        }
        let (gate, status_address) = (Arc::new(gate), args.telemetry.status_listen);
        let watched = gate.clone();
        status_address
            .map(|address| crate::status::serve(address, move || watched.take_stock()))
            .transpose()?;
        Ok(Self { gate, target, listen })
    }

    async fn serve(self) -> Result<u8, String> {
        let shutdown = ferrule_api::os::shutdown().map_err(|error| error.to_string())?;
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

/// With the name that it goes by unless it is given one.
fn lone_server(args: &ProxyArgs, home: &Home) -> Result<(Option<Target>, String), String> {
    let Some(url) = &args.upstream else {
        return Ok(match (args.command.is_empty(), &args.servers) {
            (true, None) => (None, "models".into()),
            (true, Some(_)) => (None, ferrule_engine::OWN_SERVER.into()),
            (false, _) => (
                Some(Target::Command(Arc::new(ServerCommand::new(
                    args.command.clone(),
                    None,
                    None,
                )?))),
                args::program_name(&args.command),
            ),
        });
    };
    let url = upstream::url("--upstream", url)?;
    let host = url.host().unwrap_or_default().to_owned();
    let secret = args.oauth_secret_file.as_deref().map(ferrule_api::text_in).transpose()?;
    let client = args.oauth_token_url.clone().zip(args.oauth_client_id.clone()).zip(secret);
    let client = client.map(|((token_url, id), secret)| {
        Grant::of_client(token_url, id, secret, args.oauth_scope.clone())
    });
    let upstream =
        Upstream::of_server(home, url, args.ca_file.as_deref(), own_headers(args)?, client)?;
    Ok((Some(Target::Url(Arc::new(upstream))), host))
}

enum Source {
    File(Box<PolicyFile>),
    Control(Box<control::Settings>),
}

/// A servers file's `allowlist` narrows any policy, and with none it is the policy.
fn source(
    args: &ProxyArgs,
    allowlist: Option<String>,
    client_process: Option<&ClientProcess>,
) -> Result<Source, String> {
    if let Some(path) = &args.policy {
        let file = PolicyFile::open(path, allowlist)?;
        if !file.policy().warnings().is_empty() {
            note!(
                "parts of the policy can have no effect; see `ferrule policy check {}`",
                path.display()
            );
        }
        return Ok(Source::File(file.into()));
    }
    if args.observe {
        note!(
            "observing: every call is recorded and none is blocked; `ferrule policy learn` drafts a policy from them"
        );
        return Ok(Source::File(PolicyFile::fixed(OBSERVING, allowlist.as_deref())?.into()));
    }
    let url = args.control.clone().or_else(ferrule_api::Client::configured_url);
    if let Some(allowlist) = allowlist.as_deref().filter(|_| url.is_none() || args.agent.is_none())
    {
        return Ok(Source::File(
            PolicyFile::fixed("allowed_tools: ['*']", Some(allowlist))?.into(),
        ));
    }
    let (url, agent) = url
        .zip(args.agent.as_ref())
        .ok_or("a proxy needs a policy; give --policy FILE, or --control URL and --agent NAME, or --observe")?;
    let client = match &args.service_account_token {
        Some(token) => {
            ferrule_api::Client::of_service_account(&url, token, args.tenant.as_deref(), agent)?
        }
        None => ferrule_api::Client::new(&url, args.key_file.as_deref())?,
    };
    let destination = Destination::new(agent, client.key_fingerprint(), args.run.clone());
    Ok(Source::Control(Box::new(control::Settings {
        client,
        destination,
        trust_key: args.trust_key.clone(),
        allowlist,
        lease_id: None,
        flush_for: args.flush_for,
        client_id: client_process.map(|client| Digest::of(&[client.key().as_bytes()]).to_string()),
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
    let authorization = http::header::AUTHORIZATION;
    let bearer = args.bearer_env.iter().map(|variable| {
        (
            &authorization,
            env::var(variable)
                .map(|token| format!("Bearer {}", token.trim()))
                .map_err(|_| "the variable that --bearer-env names is not set".into()),
        )
    });
    from_variables
        .chain(bearer)
        .chain(from_files)
        .map(|(name, value)| upstream::secret_header(name.clone(), &value?))
        .collect()
}
