//! Tool definitions that proxies found changed or suspect, for a person to review.

use ferrule_engine::Digest;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Raw;

/// A larger definition is not sent to control, and is reviewed where its proxy runs.
pub const MAX_DEFINITION_BYTES: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Definition {
    pub id: String,
    pub agent: String,
    pub server: String,
    pub tool: String,
    pub digest: Digest,
    /// What the proxy had pinned, unless the tool was suspect at first sight.
    pub pinned: Option<Raw>,
    /// What the server lists now. Credentials are masked in both.
    pub listed: Raw,
    /// What the inspection found.
    pub reason: String,
    /// Whether calls to the tool were refused when it was reported.
    pub is_held: bool,
    pub created_at: Timestamp,
    pub accepted_by: Option<String>,
    pub accepted_at: Option<Timestamp>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct DefinitionFilter {
    /// Those that were accepted, in place of those that wait.
    pub accepted: Option<bool>,
}

crate::page::listed!(Definition => "definitions");
