//! Who is calling, and the sets of roles that routes ask for.

use ferrule_api::{
    access::Role::{self, Admin, Approver, Operator, Sidecar, Viewer, Worker},
    tenants::Quotas,
};
use ferrule_engine::Digest;
use serde::Deserialize;

pub(crate) const FIRST_SLUG: &str = "default";
/// Of the tokens that sidecars show.
pub(crate) const AUDIENCE: &str = "ferrule";

pub(crate) const ADMINS: &[Role] = &[Admin];
pub(crate) const OPERATORS: &[Role] = &[Admin, Operator];
/// Not operators: who writes the policy does not also wave calls through it.
pub(crate) const APPROVERS: &[Role] = &[Admin, Approver];
pub(crate) const READERS: &[Role] = &[Admin, Operator, Approver, Viewer];
pub(crate) const RUNNERS: &[Role] = &[Admin, Operator, Worker];
pub(crate) const RUN_READERS: &[Role] = &[Admin, Operator, Approver, Viewer, Worker];
/// A worker attaches a gate for each run that it holds.
pub(crate) const SIDECARS: &[Role] = &[Sidecar, Worker];
/// A sidecar's key is held to its agent.
pub(crate) const ACTORS: &[Role] = &[Admin, Operator, Sidecar];
pub(crate) const ACTION_READERS: &[Role] = &[Admin, Operator, Approver, Viewer, Sidecar];
pub(crate) const TOOL_CHECKERS: &[Role] = &[Admin, Operator, Sidecar, Worker];
/// Not admins: these routes serve what is not redacted.
pub(crate) const WORKERS: &[Role] = &[Worker];

#[derive(Clone, Deserialize)]
pub(crate) struct Caller {
    /// A key's id, or a token's subject.
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    /// `key`, `user` or `service_account`.
    pub(crate) kind: String,
    pub(crate) tenant_id: String,
    pub(crate) role: Role,
    /// The one agent that a sidecar's key serves.
    pub(crate) agent_id: Option<String>,
    pub(crate) may_start_runs: bool,
    /// Whether its tenant is the first one, whose admins create the others and set their quotas.
    pub(crate) is_root: bool,
    pub(crate) quotas: Quotas,
}

impl Caller {
    pub(crate) fn rules_all_tenants(&self) -> bool {
        self.is_root && self.role == Admin
    }
}

/// A key is 256 random bits, so there is nothing for a slow hash to protect.
pub(crate) fn hash_of(key: &str) -> Digest {
    Digest::of(&[key.as_bytes()])
}
