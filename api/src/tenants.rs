//! Tenants, their workspaces and projects, and their quotas.

use std::num::{NonZeroU16, NonZeroU32};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTenant {
    pub name: String,
    /// The name, if left out.
    pub slug: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    pub id: String,
    pub name: String,
    pub slug: String,
    pub created_at: Timestamp,
    /// The tenant's first key, only in the answer that creates it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admin_key: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWorkspace {
    pub name: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Workspace {
    pub id: String,
    pub name: String,
    pub created_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewProject {
    pub name: String,
    /// The tenant's first workspace, if left out.
    pub workspace_id: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Project {
    pub id: String,
    pub workspace_id: String,
    pub name: String,
    pub created_at: Timestamp,
}

/// An update replaces them all. A limit that is null does not apply. Days and months are those of UTC.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Quotas {
    /// If given in an update, the version that it was made from.
    pub version: Option<u64>,
    pub monthly_input_token_limit: Option<u64>,
    pub monthly_output_token_limit: Option<u64>,
    pub monthly_cost_limit_cents: Option<u32>,
    pub daily_run_limit: Option<u32>,
    pub concurrent_run_limit: Option<u32>,
    /// For every run but an agent's standing one.
    pub max_cost_per_run_cents: Option<u32>,
    pub max_tokens_per_run: Option<u64>,
    /// If null, control's `RATE_LIMIT_PER_MINUTE`.
    pub requests_per_minute: Option<NonZeroU32>,
    /// Sidecars have an allowance of their own, so that neither starves the other.
    /// If null, 600,000.
    pub sidecar_requests_per_minute: Option<NonZeroU32>,
    /// Audit records older than this are pruned behind a signed boundary.
    pub audit_retention_days: Option<NonZeroU16>,
}

crate::page::listed!(Tenant => "tenants", Workspace => "workspaces", Project => "projects");
