//! A tenant's audit chain. Its lines have the journal's format, with the tenant's id as `stream`.

mod verify;

use ferrule_engine::{Digest, chain::Link};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use verify::{Damage, Report, Verifier};

use crate::{
    Raw,
    signing::{Signed, Statement},
};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AuditEntry {
    pub id: String,
    /// Its place in the chain, and its id as an event.
    pub seq: u64,
    /// Such as `tool.invoked`, `tool.denied`, `approval.requested` or `policy.updated`.
    pub action: String,
    /// `agent`, `key`, `user` or `system`.
    pub actor_type: String,
    pub actor_id: String,
    pub resource_type: String,
    /// For a call, the tool's name.
    pub resource_id: String,
    /// For a call or its outcome.
    pub step_id: Option<String>,
    pub agent: Option<String>,
    pub run_id: Option<String>,
    /// For what a proxy reported, its journal record as it was written.
    pub details: Raw,
    pub occurred_at: Timestamp,
    pub hash: Digest,
    /// With `fold`: the journal record of a call's outcome.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Raw>,
}

impl AuditEntry {
    /// If it is a call that a gate decided. The agent and the run are control's word, not the proxy's.
    pub fn as_call(&self) -> Option<ferrule_engine::history::Past<'_>> {
        let mut call = ferrule_engine::history::Past::read(
            self.details.get(),
            self.outcome.as_ref().map(|outcome| outcome.get()),
        )
        .ok()??;
        (call.agent, call.run) =
            (self.agent.as_deref().map(Into::into), self.run_id.as_deref()?.into());
        call.policy_hash().map(|_| call)
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct AuditFilter {
    pub action: Option<String>,
    /// A name or an id.
    pub agent: Option<String>,
    pub run_id: Option<String>,
    pub tool: Option<String>,
    /// An id; for calls, a step's.
    pub resource_id: Option<String>,
    /// By when control recorded it.
    pub since: Option<Timestamp>,
    /// Put each outcome with its call, and not on its own.
    pub fold: Option<bool>,
    /// Text anywhere in the entry, in any case. One page looks through 4,000 entries, so it may be
    /// empty and still have a `next_cursor`.
    pub search: Option<String>,
    /// The newest come first otherwise.
    pub oldest_first: Option<bool>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct EventFilter {
    /// The id of the last event seen; `Last-Event-ID` wins. Only new events, without either.
    pub after: Option<u64>,
    pub action: Option<String>,
    pub run_id: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Prune {
    /// Records from before this time are removed.
    pub before: Timestamp,
}

/// A check of the newest records against each other and the chain's head.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ChainStatus {
    pub records: u64,
    pub head: Digest,
    /// How many were checked: up to 1,000.
    pub checked: u64,
    /// The first of them that is missing or not what was written.
    pub damaged_seq: Option<u64>,
    /// The last record behind a signed boundary, or 0.
    pub pruned: u64,
}

/// Control's word for where a chain stood.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub tenant_id: String,
    #[serde(flatten)]
    pub link: Link,
    pub time: Timestamp,
}

impl Statement for Checkpoint {
    const PURPOSE: &'static str = "ferrule audit checkpoint 1";
}

/// Control's word that it pruned everything up to a record.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Boundary(pub Checkpoint);

impl Statement for Boundary {
    const PURPOSE: &'static str = "ferrule audit boundary 1";
}

/// The first line of an export.
#[derive(Debug, Serialize, Deserialize)]
pub struct ExportHeader {
    /// The version of the export's format: 1.
    pub ferrule_audit_export: u32,
    pub head: Signed,
    pub boundary: Option<Signed>,
    pub successions: Vec<Signed>,
}

crate::page::listed!(AuditEntry => "entries");
