//! Several servers, from a file: the list that MCP clients keep, or one with named entries.

mod file;
mod names;
mod placeholders;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    sync::Arc,
};

use ferrule_engine::{OWN_SERVER, document::Document, text};
use file::{Entry, File};
use http::{HeaderMap, HeaderName};
pub(crate) use names::public_names;
use placeholders::fill;
use serde_json::{Value, json};

use crate::{
    args,
    platform::ServerCommand,
    transport::{Target, upstream::Upstream},
};

const MAX_SERVERS: usize = 128;

#[derive(Default)]
pub(crate) struct Servers {
    pub(crate) all: Vec<Server>,
    /// The file's `allowlist`, as a policy that narrows any other.
    pub(crate) allowlist: Option<String>,
}

pub(crate) struct Server {
    pub(crate) name: String,
    /// Or why it cannot be started, which does not keep the others from it.
    pub(crate) target: Result<Target, String>,
}

impl Servers {
    pub(crate) fn read(path: &Path) -> Result<Self, String> {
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
        for (name, entry) in file.entries().map_err(|why| format!("{shown}: {why}"))? {
            let why = match () {
                () if !text::is_name(&name) => text::NAME_RULE,
                () if name == OWN_SERVER => "that name is for Ferrule's own tools; choose another",
                () if all.iter().any(|server| server.name == name) => "two servers have this name",
                () if all.len() == MAX_SERVERS => "a file has at most 128 servers",
                () => {
                    all.push(Server { target: target(&entry), name });
                    continue;
                }
            };
            return Err(format!("{shown}: server `{}`: {why}", text::visible(&name)));
        }
        Ok(Self { all, allowlist })
    }
}

fn as_policy(allowlist: &Value) -> Result<String, String> {
    let own_tools = [format!("{OWN_SERVER}/{}", ferrule_engine::DELEGATE)];
    let policy = json!({"allowlist": allowlist, "allowed_tools": own_tools, "models": ["*"], "hosted_tools": ["*"]}).to_string();
    let compiled = ferrule_engine::Policy::compile(&Document::decode(policy.as_bytes()));
    compiled.map(|_| policy).map_err(|problem| format!("in `allowlist`: {}", problem.message))
}

fn target(entry: &Entry) -> Result<Target, String> {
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
            Ok(Target::Command(Arc::new(ServerCommand::listed(
                words.collect::<Result<_, _>>()?,
                environment,
                folder,
            )?)))
        }
        (None, Some(url)) => {
            let header = |(name, value): (&String, &String)| {
                let name: HeaderName = name
                    .parse()
                    .map_err(|_| format!("`{}` is not a header's name", text::visible(name)))?;
                args::secret_header(name, &fill(value)?)
            };
            let headers: HeaderMap = entry.headers.iter().map(header).collect::<Result<_, _>>()?;
            let ca_file = entry.ca_file.as_deref().map(fill).transpose()?.map(PathBuf::from);
            Ok(Target::Url(Arc::new(Upstream::new(
                args::upstream_url("`url`", &fill(url)?)?,
                ca_file.as_deref(),
                headers,
            )?)))
        }
        _ => Err("it needs either `command` or `url`".into()),
    }
}
