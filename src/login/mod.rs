//! `ferrule login`: MCP's authorization code flow, for a server's proxies.

mod callback;
mod fetch;

use std::{io::IsTerminal, path::PathBuf, sync::Arc};

use ferrule_engine::redact;
use ferrule_proxy::{Grant, Home, Server, Servers};
use http::Uri;
use rmcp::transport::auth::{AuthorizationManager, AuthorizationRequest, AuthorizationSession};
use serde_json::json;

use crate::{
    clients::{Config, Places},
    output,
    remote::Outcome,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Its URL, or its name in a client's configuration
    #[arg(value_name = "SERVER")]
    server: String,
    #[command(flatten)]
    places: Places,
    /// Look for the name in this file of servers
    #[arg(long, value_name = "FILE", conflicts_with = "configs")]
    servers: Option<PathBuf>,
    /// A client that is registered there already [default: Ferrule registers itself]
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    #[arg(long, value_name = "FILE", requires = "client_id")]
    client_secret_file: Option<PathBuf>,
    /// [default: those that the server asks for]
    #[arg(long, value_name = "SCOPES")]
    scope: Option<String>,
    /// The browser comes back to http://127.0.0.1:PORT/callback [default: a free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
    /// Only print the address to visit
    #[arg(long)]
    no_browser: bool,
    /// Remove the stored tokens
    #[arg(long)]
    forget: bool,
}

pub(crate) fn run(args: &Args) -> Outcome {
    let home = Home::locate()?;
    let server = find(args, &home)?;
    let url = server.url().map_err(|why| format!("server `{}`: {why}", server.name))?;
    let login = ferrule_proxy::login_of(&home, url);
    if args.forget {
        let _turn = login.take_turn()?;
        output::note(if login.remove()? {
            "The tokens are removed. Running proxies keep theirs until they expire."
        } else {
            "There was no sign-in."
        });
        return Ok(());
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let grant = runtime.block_on(sign_in(args, url)).map_err(|why| {
        format!(
            "cannot sign in: {}",
            ferrule_engine::text::visible(&redact::text(&why.to_string()))
        )
    })?;
    let _turn = login.take_turn()?;
    grant.store(&login)?;
    output::note(if grant.can_be_renewed() {
        "Signed in."
    } else {
        "Signed in. The server gave no refresh token, so sign in again when this one expires."
    });
    Ok(())
}

fn find(args: &Args, home: &Home) -> Outcome<Server> {
    if args.server.contains("://") {
        return Ok(Server::of_entry("URL", &json!({"url": args.server}), home));
    }
    let mut found = match &args.servers {
        Some(path) => Servers::read(path, home)?.all,
        None => {
            let entries = args.places.paths()?.into_iter().flat_map(|path| {
                Config::read(&path).and_then(|config| config.entries()).unwrap_or_default()
            });
            entries
                .filter(|entry| entry.name == args.server)
                .map(|entry| Server::of_entry(&entry.name, &entry.server(), home))
                .collect()
        }
    };
    found.retain(|server| server.name == args.server);
    found.dedup_by(|a, b| a.url() == b.url());
    match <[Server; 1]>::try_from(found) {
        Ok([server]) => Ok(server),
        Err(none) if none.is_empty() => {
            Err("no server has that name; give its URL, or its file with --config or --servers"
                .into())
        }
        Err(_) => {
            Err("several servers have that name; give its URL, or its file with --config".into())
        }
    }
}

async fn sign_in(args: &Args, server: &Uri) -> Outcome<Grant> {
    let (callback, http) = (callback::Callback::listen(args.port)?, Arc::new(fetch::Fetch::new()?));
    let mut manager =
        AuthorizationManager::new_with_oauth_http_client(server.to_string(), http.clone()).await?;
    let metadata = manager.resolve_metadata().await?.metadata;
    ferrule_proxy::check_endpoint(&metadata.authorization_endpoint)?;
    manager.set_metadata(metadata);
    let mut request = AuthorizationRequest::new(callback.url()?)
        .with_client_name("Ferrule")
        .with_scopes(args.scope.iter().flat_map(|scopes| scopes.split_whitespace()));
    if let Some(id) = &args.client_id {
        request = request.with_preregistered_client(id);
    }
    if let Some(path) = &args.client_secret_file {
        request = request.with_client_secret(ferrule_api::text_in(path)?);
    }
    let session = AuthorizationSession::new(manager, request)
        .await
        .map_err(|(_, why)| format!("{why}; if it does not register clients, give --client-id"))?;
    let mut address = url::Url::parse(session.get_authorization_url())?;
    let asked = |name: &str| {
        address
            .query_pairs()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
            .unwrap_or_default()
    };
    let state = asked("state");
    // Without this, an OpenID provider ignores the wish for a refresh token.
    if asked("scope").split(' ').any(|scope| scope == "offline_access")
        && asked("prompt").is_empty()
    {
        address.query_pairs_mut().append_pair("prompt", "consent");
    }
    output::note(&format!("Sign in at {address}"));
    if !args.no_browser && std::io::stderr().is_terminal() {
        // The address has been printed.
        let _ = open::that_detached(address.as_str());
    }
    let returned = callback.wait_for(&state).await?;
    let answer = session.handle_callback_url(&returned).await?;
    let mut grant = http.grant().ok_or("no token was asked for")?;
    grant.take(&serde_json::to_value(answer)?)?;
    Ok(grant)
}
