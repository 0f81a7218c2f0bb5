//! Several servers, from a file: the list that MCP clients keep, or one with named entries.

mod file;
mod probe;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    sync::Arc,
};

use ferrule_engine::{OWN_SERVER, document::Document, text};
use file::{Entry, File};
use http::{HeaderMap, HeaderName};
pub use probe::Probed;
use serde_json::{Value, json};

use crate::{
    Home,
    placeholders::{self, fill},
    platform::ServerCommand,
    transport::{
        Target,
        oauth::Grant,
        upstream::{self, Upstream},
    },
};

const MAX_SERVERS: usize = 128;

#[derive(Default)]
pub struct Servers {
    pub all: Vec<Server>,
    /// The file's `allowlist`, as a policy that narrows any other.
    pub(crate) allowlist: Option<String>,
}

pub struct Server {
    pub name: String,
    /// Or why it cannot be started, which does not keep the others from it.
    pub(crate) target: Result<Target, String>,
}

impl Servers {
    pub fn read(path: &Path, home: &Home) -> Result<Self, String> {
        let shown = path.display();
        let bytes = ferrule_api::document_bytes(path)
            .map_err(|error| format!("cannot read the servers {shown}: {error}"))?;
        let document = Document::decode(&bytes);
        let file: File = document.parse().map_err(|problem| {
            // Not with its line, which may hold a key.
            let (line, column) = document.place(&problem);
            format!("{shown}:{line}:{column}: {}", ferrule_engine::redact::text(&problem.message))
        })?;
        let allowlist = file
            .allowlist
            .as_ref()
            .map(as_policy)
            .transpose()
            .map_err(|why| format!("{shown}: {why}"))?;
        let mut all: Vec<Server> = Vec::new();
        let entries: Vec<(String, Entry)> =
            file.entries().map_err(|why| format!("{shown}: {why}"))?.collect();
        let withheld: Vec<String> =
            entries.iter().flat_map(|(_, entry)| credential_variables(entry)).collect();
        for (name, entry) in entries {
            let why = match () {
                () if !text::is_name(&name) => text::NAME_RULE,
                () if name == OWN_SERVER => "that name is for Ferrule's own tools; choose another",
                () if all.iter().any(|server| server.name == name) => "two servers have this name",
                () if all.len() == MAX_SERVERS => "a file has at most 128 servers",
                () => {
                    all.push(Server { target: target(&entry, home, &withheld), name });
                    continue;
                }
            };
            return Err(format!("{shown}: server `{}`: {why}", text::visible(&name)));
        }
        Ok(Self { all, allowlist })
    }
}

impl Server {
    /// From one entry of such a file.
    pub fn of_entry(name: &str, entry: &Value, home: &Home) -> Self {
        let entry = serde::Deserialize::deserialize(entry)
            .map_err(|why| ferrule_engine::redact::text(&why.to_string()).into_owned());
        Self { name: name.into(), target: entry.and_then(|entry| target(&entry, home, &[])) }
    }

    pub fn url(&self) -> Result<&http::Uri, String> {
        match self.target.as_ref()? {
            Target::Url(upstream) => Ok(&upstream.url),
            _ => Err("it is a command, and takes its credentials from its `env`".into()),
        }
    }
}

/// A server that is a command gets these only if its own `env` names them.
fn credential_variables(entry: &Entry) -> impl Iterator<Item = String> {
    let in_placeholders = entry
        .headers
        .values()
        .chain(&entry.oauth.client_secret)
        .flat_map(|text| placeholders::variables(text));
    in_placeholders
        .chain(entry.env_http_headers.values().chain(&entry.bearer_token_env_var).cloned())
}

fn oauth_client(oauth: &file::Oauth) -> Result<Option<Grant>, String> {
    let filled = |text: &Option<String>| text.as_deref().map(fill).transpose();
    let Some(token_url) = filled(&oauth.token_url)? else { return Ok(None) };
    let (id, secret) = filled(&oauth.client_id)?
        .zip(filled(&oauth.client_secret)?)
        .ok_or("its `oauth` needs `client_id` and `client_secret`")?;
    let mut grant = Grant::of_client(token_url, id, secret, filled(&oauth.scope)?);
    (grant.resource, grant.posts_secret) = (filled(&oauth.resource)?, oauth.secret_in_body);
    Ok(Some(grant))
}

fn as_policy(allowlist: &Value) -> Result<String, String> {
    let own_tools = [format!("{OWN_SERVER}/{}", ferrule_engine::DELEGATE)];
    let policy = json!({"allowlist": allowlist, "allowed_tools": own_tools, "models": ["*"], "hosted_tools": ["*"]}).to_string();
    let compiled = ferrule_engine::Policy::compile(&Document::decode(policy.as_bytes()));
    compiled.map(|_| policy).map_err(|problem| format!("in `allowlist`: {}", problem.message))
}

fn target(entry: &Entry, home: &Home, withheld: &[String]) -> Result<Target, String> {
    match (&entry.command, &entry.url) {
        (Some(command), None) => {
            let words =
                [command].into_iter().chain(&entry.args).map(|word| fill(word).map(OsString::from));
            let environment = entry
                .env
                .iter()
                .map(|(name, value)| Ok((name.clone(), fill(value)?)))
                .collect::<Result<_, String>>()?;
            let folder = entry.cwd.as_deref().map(fill).transpose()?.map(PathBuf::from);
            let mut command =
                ServerCommand::new(words.collect::<Result<_, _>>()?, Some(environment), folder)?;
            command.withheld = withheld.into();
            Ok(Target::Command(Arc::new(command)))
        }
        (None, Some(url)) => {
            let header = |(name, value): (&String, &String)| {
                let name: HeaderName = name
                    .parse()
                    .map_err(|_| format!("`{}` is not a header's name", text::visible(name)))?;
                upstream::secret_header(name, &fill(value)?)
            };
            let mut written = entry.headers.clone();
            written.extend(
                entry
                    .env_http_headers
                    .iter()
                    .map(|(name, variable)| (name.clone(), format!("${{{variable}}}"))),
            );
            written.extend(
                entry
                    .bearer_token_env_var
                    .iter()
                    .map(|variable| ("authorization".into(), format!("Bearer ${{{variable}}}"))),
            );
            let headers: HeaderMap = written.iter().map(header).collect::<Result<_, _>>()?;
            let ca_file = entry.ca_file.as_deref().map(fill).transpose()?.map(PathBuf::from);
            Ok(Target::Url(Arc::new(Upstream::of_server(
                home,
                upstream::url("`url`", &fill(url)?)?,
                ca_file.as_deref(),
                headers,
                oauth_client(&entry.oauth)?,
            )?)))
        }
        (None, None) if let Some(socket) = &entry.socket => {
            Ok(Target::Socket(Path::new(&fill(socket)?).into()))
        }
        _ => Err("it needs either `command` or `url`".into()),
    }
}
