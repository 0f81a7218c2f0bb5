//! Putting a proxy together from its command line, and running it to its end.

use std::{env, net::SocketAddr, path::Path, process::ExitCode, sync::Arc};

use http::{HeaderMap, HeaderValue};

use crate::{
    Home, ProxyArgs, args,
    authority::{Authority, control, policy_file::PolicyFile},
    gate::{Gate, Identity},
    journal::{self, Destination, Journal},
    log::{self, note},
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
    target: Target,
    listen: Option<(SocketAddr, Access)>,
}

impl Proxy {
    fn assemble(args: ProxyArgs) -> Result<Self, String> {
        let source = source(&args)?;
        let listen = args
            .listen
            .map(|address| access(&args, address).map(|access| (address, access)))
            .transpose()?;
        let (target, default_name) = match &args.upstream {
            Some(url) => {
                let url = args::upstream_url(url)?;
                let host = url.host().unwrap_or_default().to_owned();
                (
                    Target::Url(Arc::new(Upstream::new(
                        url,
                        args.ca_file.as_deref(),
                        own_headers(&args)?,
                    )?)),
                    host,
                )
            }
            None => (
                Target::Command(Arc::new(ServerCommand::new(args.command.clone())?)),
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
        let is_named = args.name.is_some();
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
        let derives_headers = listen.is_none() && args.upstream.is_some();
        let gate = Arc::new(Gate::new(identity, authority, journal, args.limits, derives_headers));
        Ok(Self { gate, target, listen })
    }

    async fn serve(self) -> Result<u8, String> {
        let shutdown = ferrule_api::signals::shutdown().map_err(|error| error.to_string())?;
        tokio::spawn(self.gate.clone().follow_changes());
        let Some((address, access)) = self.listen else {
            return stdio::serve(self.gate, self.target, shutdown).await;
        };
        let socket = ferrule_api::http::listen(address)?;
        note!("listening on http://{}/mcp", socket.local_addr().unwrap_or(address));
        listener::serve(socket, self.gate, self.target, access, shutdown).await;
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
    let header = |(name, value): (&http::HeaderName, Result<String, String>)| {
        let mut value = HeaderValue::try_from(value?.trim())
            .map_err(|_| format!("the value for the {name} header must be one line of text"))?;
        value.set_sensitive(true);
        Ok((name.clone(), value))
    };
    from_variables.chain(from_files).map(header).collect()
}
