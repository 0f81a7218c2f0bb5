//! Finding out who is calling.

mod keys;
pub(crate) mod sessions;

use http::{HeaderMap, header};
use jiff::Timestamp;

pub(crate) use keys::{insert_key, new_secret};

use crate::{
    app::App,
    caller::{Caller, hash_of},
    error::{Error, Result},
    store::sql,
};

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
        return cluster.identify(&app.db, credential, acts_as.to_str().unwrap_or_default()).await;
    }
    match app.provider.as_ref().filter(|_| credential.starts_with("eyJ")) {
        Some(provider) => provider.identify(credential).await,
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
