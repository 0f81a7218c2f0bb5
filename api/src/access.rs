//! API keys and roles.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// In order of precedence, for a token that names several.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Admin,
    Operator,
    Approver,
    Viewer,
    Sidecar,
    Worker,
}

impl Role {
    pub const ALL: [Self; 6] =
        [Self::Admin, Self::Operator, Self::Approver, Self::Viewer, Self::Sidecar, Self::Worker];

    pub fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Operator => "operator",
            Self::Approver => "approver",
            Self::Viewer => "viewer",
            Self::Sidecar => "sidecar",
            Self::Worker => "worker",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.name() == name)
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    pub role: Role,
    pub name: Option<String>,
    /// The one agent that a sidecar's key serves, by name or id.
    pub agent: Option<String>,
    /// Whether each proxy with this sidecar key gets a run, and so a run budget, of its own.
    #[serde(default)]
    pub may_start_runs: bool,
    pub expires_at: Option<Timestamp>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Key {
    pub id: String,
    /// Only in the answer that creates it. Control keeps its hash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    pub name: Option<String>,
    pub role: Role,
    pub agent_id: Option<String>,
    pub may_start_runs: bool,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct KeyFilter {
    pub role: Option<Role>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SigningKey {
    /// Ed25519, in base64. A proxy's `--trust-key` takes it.
    pub public_key: String,
    /// Each earlier key's signature on the next.
    pub successions: Vec<crate::signing::Signed>,
}

/// Signs its first visitor in to the dashboard, as the key that asked for it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SignInLink {
    /// To follow control's URL.
    pub path: String,
    pub expires_at: Timestamp,
}

crate::page::listed!(Key => "api_keys");
