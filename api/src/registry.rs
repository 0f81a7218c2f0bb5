//! Agents, policies, tools, MCP servers, prompts and workflows. Each is a name with immutable versions.

use std::{borrow::Cow, marker::PhantomData};

use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::Listed;

pub trait Kind: Send + Sync + 'static {
    const NAME: &'static str;
    const LIST_KEY: &'static str;
    const PATH: &'static str;
    /// Of an entry's id, and of a version's.
    const PREFIXES: [&'static str; 2];
}

macro_rules! kinds {
    ($($kind:ident: $name:literal, $list:literal, $path:literal, $prefixes:expr;)*) => {$(
        pub struct $kind;

        impl Kind for $kind {
            const NAME: &'static str = $name;
            const LIST_KEY: &'static str = $list;
            const PATH: &'static str = $path;
            const PREFIXES: [&'static str; 2] = $prefixes;
        }
    )*};
}

kinds! {
    Agents: "agent", "agents", "/v1/registry/agents", ["agt", "agv"];
    Policies: "policy", "policies", "/v1/policies", ["pol", "plv"];
    Tools: "tool", "tools", "/v1/registry/tools", ["tol", "tlv"];
    Servers: "mcp_server", "mcp_servers", "/v1/registry/mcp-servers", ["mcp", "mcv"];
    Prompts: "prompt", "prompts", "/v1/registry/prompts", ["prm", "prv"];
    Workflows: "workflow", "workflows", "/v1/workflows", ["wfl", "wfv"];
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    pub id: String,
    pub name: String,
    pub description: Option<String>,
    pub project_id: String,
    /// The number of its latest version.
    pub version: u64,
    pub version_id: String,
    /// The latest version's content.
    pub spec: Value,
    /// An agent's or policy's file, as it was written.
    pub source: Option<String>,
    /// For an agent: whether all its calls are refused.
    pub paused: Option<bool>,
    /// For an agent: a newer version that waits for promotion. The other fields are the champion's.
    pub challenger_id: Option<String>,
    /// For an agent: the generation of its bundle, which proxies report.
    pub generation: Option<u64>,
    /// These four are as its `stats` has them.
    #[serde(default)]
    pub calls: u64,
    #[serde(default)]
    pub refused: u64,
    #[serde(default)]
    pub threats: u64,
    pub last_used_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

/// An entry in a list, which is keyed by its kind.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct Of<K>(pub Entry, #[serde(skip)] pub PhantomData<K>);

impl<K: Kind> Listed for Of<K> {
    const KEY: &'static str = K::LIST_KEY;
}

impl<K> JsonSchema for Of<K> {
    fn schema_name() -> Cow<'static, str> {
        Entry::schema_name()
    }

    fn schema_id() -> Cow<'static, str> {
        Entry::schema_id()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Entry::json_schema(generator)
    }
}

/// A new entry, or a new version of one. Its content is `source`, or else the other fields: for an
/// agent or a policy, the keys of a policy file.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Draft {
    /// Needed to create, unless `source` has one.
    pub name: Option<String>,
    pub description: Option<String>,
    pub project_id: Option<String>,
    /// The text of an agent or policy file.
    pub source: Option<String>,
    pub changelog: Option<String>,
    /// The version that this one was made from. If that is no longer the latest, the answer is 409.
    pub expected_version: Option<u64>,
    #[serde(flatten)]
    pub spec: Map<String, Value>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Version {
    pub id: String,
    pub version: u64,
    pub spec: Value,
    pub source: Option<String>,
    pub changelog: Option<String>,
    pub created_by: String,
    pub created_at: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct EntryFilter {
    pub name: Option<String>,
    pub project_id: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// The text of an agent or policy file.
    pub source: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Checked {
    pub valid: bool,
    pub problems: Vec<SourceProblem>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SourceProblem {
    /// Otherwise it is a warning.
    pub is_error: bool,
    /// These two count from 1.
    pub line: usize,
    pub column: usize,
    pub message: String,
    pub help: Option<String>,
}

/// What proxies have reported, over all time.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Stats {
    pub calls: u64,
    pub refused: u64,
    pub threats: u64,
    #[serde(serialize_with = "crate::cents")]
    pub cost_cents: f64,
    pub last_used_at: Option<Timestamp>,
    /// For an agent.
    pub runs: Option<u64>,
}

crate::page::listed!(Version => "versions");
