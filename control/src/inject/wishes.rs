//! What a pod's annotations ask for.

use ferrule_engine::{
    OWN_SERVER,
    document::Document,
    secrets::{self, Kinds},
    text,
};
use serde_json::{Map, Value};

const PREFIX: &str = "ferrule.dev/";
const KNOWN: [&str; 9] = [
    "agent",
    "tenant",
    "servers",
    "stdio-servers",
    "secrets",
    "models",
    "egress",
    "port",
    "status-port",
];
/// Injection writes these two, and the sidecar reads them as files.
pub(super) const INJECTED: &str = "ferrule.dev/injected";
const MAX_LISTED: usize = 32;

pub(super) struct Wishes {
    pub(super) agent: String,
    pub(super) tenant: Option<String>,
    /// Those on HTTP, as entries of a servers file.
    pub(super) servers: Map<String, Value>,
    pub(super) stdio_servers: Vec<String>,
    pub(super) secrets: Vec<String>,
    pub(super) routes_models: bool,
    pub(super) locks_egress: bool,
    pub(super) port: u16,
    pub(super) status_port: u16,
    pub(super) was_injected: bool,
}

struct Annotations(Map<String, Value>);

impl Wishes {
    pub(super) fn read(annotations: Option<&Value>) -> Result<Self, String> {
        let all = Annotations(annotations.and_then(Value::as_object).cloned().unwrap_or_default());
        let is_known = |key: &str| {
            key.strip_prefix(PREFIX).is_none_or(|name| KNOWN.contains(&name)) || key == INJECTED
        };
        if let Some(unknown) = all.0.keys().find(|key| !is_known(key)) {
            return Err(format!(
                "there is no annotation {}; after {PREFIX} come: {}",
                text::visible(unknown),
                KNOWN.join(", ")
            ));
        }
        let wishes = Self {
            agent: all.read("agent", name)?.ok_or("the pod is to be under policy, so it needs the annotation ferrule.dev/agent with its agent's name")?,
            tenant: all.read("tenant", name)?,
            servers: all.read("servers", servers)?.unwrap_or_default(),
            stdio_servers: all.read("stdio-servers", names)?.unwrap_or_default(),
            secrets: all.read("secrets", names)?.unwrap_or_default(),
            routes_models: all.read("models", |word| either(word, "routed", "direct"))?.unwrap_or(true),
            locks_egress: all.read("egress", |word| either(word, "locked", "open"))?.unwrap_or(false),
            port: all.read("port", port)?.unwrap_or(8931),
            status_port: all.read("status-port", port)?.unwrap_or(8932),
            was_injected: all.0.contains_key(INJECTED),
        };
        if let Some(taken) = wishes
            .stdio_servers
            .iter()
            .find(|name| wishes.servers.contains_key(*name) || *name == OWN_SERVER)
        {
            return Err(format!("{PREFIX}stdio-servers: another server has the name `{taken}`"));
        }
        Ok(wishes)
    }
}

impl Annotations {
    fn read<T>(
        &self,
        name: &str,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let value = |value: &Value| {
            read(value.as_str().ok_or("it must be a string; put it in quotes")?.trim())
        };
        self.0
            .get(&format!("{PREFIX}{name}"))
            .map(value)
            .transpose()
            .map_err(|why| format!("{PREFIX}{name}: {why}"))
    }
}

fn name(text: &str) -> Result<String, String> {
    text::is_name(text).then(|| text.into()).ok_or(text::NAME_RULE.into())
}

fn names(list: &str) -> Result<Vec<String>, String> {
    let mut names: Vec<String> = Vec::new();
    for name in list.split(',').map(str::trim).filter(|name| !name.is_empty()) {
        if name.len() > 253
            || !name.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !name.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
        {
            return Err(format!(
                "`{}` is not a name in Kubernetes; separate names with commas",
                text::visible(text::prefix(name, 80))
            ));
        }
        names.extend(Some(name.into()).filter(|name| !names.contains(name)));
        if names.len() > MAX_LISTED {
            return Err(format!("it lists at most {MAX_LISTED}"));
        }
    }
    Ok(names)
}

fn either(word: &str, yes: &str, no: &str) -> Result<bool, String> {
    [yes, no]
        .contains(&word)
        .then_some(word == yes)
        .ok_or_else(|| format!("it is `{yes}` or `{no}`"))
}

fn port(text: &str) -> Result<u16, String> {
    text.parse().ok().filter(|port| *port >= 1024).ok_or("it is a number from 1024 to 65535".into())
}

/// A map from names to URLs, or to the entries of a servers file.
fn servers(written: &str) -> Result<Map<String, Value>, String> {
    if let Some(secret) = secrets::find(written, Kinds::SURE_CREDENTIALS).first() {
        return Err(format!(
            "it holds a secret ({}); name a Secret in {PREFIX}secrets, and write ${{KEY}} here",
            secret.kind.name()
        ));
    }
    let document = Document::decode(written.as_bytes());
    let servers: Map<String, Value> = document.parse().map_err(|problem| {
        format!(
            "line {}: {}; write `NAME: URL` for each",
            document.place(&problem).0,
            problem.message
        )
    })?;
    let entry = |(server, entry): (String, Value)| {
        let entry = if entry.is_string() { serde_json::json!({"url": entry}) } else { entry };
        let is_http = entry["url"].as_str().is_some_and(|url| {
            ["http://", "https://", "${"].iter().any(|start| url.starts_with(start))
        });
        match is_http && entry["command"].is_null() && server != OWN_SERVER {
            true => Ok((name(&server)?, entry)),
            false => Err(format!(
                "`{}` needs a name of its own and an http(s) `url`; a command goes into a container, named in {PREFIX}stdio-servers",
                text::visible(&server)
            )),
        }
    };
    servers.into_iter().map(entry).collect()
}
