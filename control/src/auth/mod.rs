//! Who is calling, and the sets of roles that routes ask for.

mod cluster;
mod jwt;
mod keys;
mod provider;
pub(crate) mod sessions;

use ferrule_api::{
    access::Role::{self, Admin, Approver, Operator, Sidecar, Viewer, Worker},
    tenants::Quotas,
};
use ferrule_engine::Digest;
use http::{HeaderMap, header};
use jiff::Timestamp;

pub(crate) use cluster::Cluster;
pub(crate) use keys::{insert_key, new_secret};
pub(crate) use provider::{Attempt, Provider};
use serde::Deserialize;

use crate::{
    app::App,
    error::{Error, Result},
    store::sql,
    web::Routes,
};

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

pub(crate) fn routes(routes: &mut Routes) {
    keys::routes(routes);
    sessions::routes(routes);
}

/// A browser sends its cookie unasked, so this is only for requests that change nothing or that
/// have shown where they come from.
pub(crate) async fn identify_or_resume(app: &App, headers: &HeaderMap) -> Result<Caller> {
    match sessions::cookie(headers, sessions::COOKIE)
        .filter(|_| !headers.contains_key(header::AUTHORIZATION))
    {
        Some(secret) => sessions::find(app, secret, false)
            .await?
            .ok_or_else(|| Error::unauthorized("this session has ended; sign in again")),
        None => identify(app, headers).await,
    }
}

pub(crate) async fn identify(app: &App, headers: &HeaderMap) -> Result<Caller> {
    let header = headers
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok())
        .and_then(|value| value.split_once(' '));
    let credential = header.filter(|(scheme, _)| {
        ["bearer", "apikey"].iter().any(|known| scheme.eq_ignore_ascii_case(known))
    });
    let credential = credential
        .ok_or_else(|| Error::unauthorized("send an API key as `Authorization: Bearer`"))?
        .1
        .trim();
    if let Some(acts_as) = headers.get(ferrule_api::AGENT_HEADER) {
        let cluster = app.cluster.as_ref().ok_or_else(|| {
            Error::unauthorized("control takes service accounts' tokens only with --kubernetes-url")
        })?;
        return cluster.identify(app, credential, acts_as.to_str().unwrap_or_default()).await;
    }
    match app.provider.as_ref().filter(|_| credential.starts_with("eyJ")) {
        Some(provider) => provider.identify(app, credential).await,
        None => holder_of(app, credential).await,
    }
}

pub(crate) async fn holder_of(app: &App, key: &str) -> Result<Caller> {
    let caller = sql!(
        "SELECT k.id, k.name, 'key' AS kind, k.tenant_id, k.role, k.agent_id, k.may_start_runs_flag, t.root_flag AS is_root_flag, t.quotas_json
         FROM api_keys k JOIN tenants t ON t.id = k.tenant_id
         WHERE k.hash = ? AND k.revoked_at IS NULL AND (k.expires_at IS NULL OR k.expires_at > ?)",
        hash_of(key), Timestamp::now(),
    );
    caller
        .optional(&app.db)
        .await?
        .ok_or_else(|| Error::unauthorized("this key is unknown, revoked or expired"))
}

/// A key is 256 random bits, so there is nothing for a slow hash to protect.
pub(crate) fn hash_of(key: &str) -> Digest {
    Digest::of(&[key.as_bytes()])
}
