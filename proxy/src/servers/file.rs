//! A list of servers as it is written. Clients add keys of their own, so unknown ones are let be.

use std::{collections::BTreeMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, SeqAccess, Visitor},
};
use serde_json::Value;

#[derive(Deserialize)]
pub(super) struct File {
    #[serde(alias = "mcpServers", alias = "mcp_servers")]
    servers: Option<Entries>,
    pub(super) allowlist: Option<Value>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Entry {
    name: Option<String>,
    disabled: bool,
    enabled: Option<bool>,
    pub(super) command: Option<String>,
    #[serde(deserialize_with = "words")]
    pub(super) args: Vec<String>,
    #[serde(deserialize_with = "texts")]
    pub(super) env: BTreeMap<String, String>,
    pub(super) cwd: Option<String>,
    pub(super) socket: Option<String>,
    #[serde(alias = "httpUrl", alias = "serverUrl")]
    pub(super) url: Option<String>,
    #[serde(deserialize_with = "texts", alias = "http_headers")]
    pub(super) headers: BTreeMap<String, String>,
    pub(super) ca_file: Option<String>,
    /// These two name variables, as Codex does.
    pub(super) bearer_token_env_var: Option<String>,
    pub(super) env_http_headers: BTreeMap<String, String>,
    pub(super) oauth: Oauth,
}

/// Client credentials. Clients keep their own sign-in's settings under the same key, with no `token_url`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Oauth {
    pub(super) token_url: Option<String>,
    #[serde(alias = "clientId")]
    pub(super) client_id: Option<String>,
    #[serde(alias = "clientSecret")]
    pub(super) client_secret: Option<String>,
    pub(super) scope: Option<String>,
    pub(super) resource: Option<String>,
    pub(super) secret_in_body: bool,
}

/// A list of entries with names, or a map from names, in the order written.
struct Entries(Vec<(String, Entry)>);

impl File {
    pub(super) fn entries(self) -> Result<impl Iterator<Item = (String, Entry)>, &'static str> {
        let Entries(entries) = self.servers.ok_or("it has neither `servers` nor `mcpServers`")?;
        Ok(entries.into_iter().filter(|(_, entry)| !entry.disabled && entry.enabled != Some(false)))
    }
}

impl<'de> Deserialize<'de> for Entries {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Entries {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of servers, or a map from their names")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(entry) = entries.next_element::<Entry>()? {
            self.0.push((entry.name.clone().ok_or(A::Error::missing_field("name"))?, entry));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(entry) = entries.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

/// People write ports and flags without quotes.
fn text<E: Error>(value: Value) -> Result<String, E> {
    match value {
        Value::String(text) => Ok(text),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err(E::custom("each value here must be text")),
    }
}

fn words<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    ferrule_engine::document::List::<Value>::deserialize(deserializer)?
        .0
        .into_iter()
        .map(text)
        .collect()
}

fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<String, String>, D::Error> {
    let values = Option::<BTreeMap<String, Value>>::deserialize(deserializer)?;
    values.into_iter().flatten().map(|(name, value)| Ok((name, text(value)?))).collect()
}
