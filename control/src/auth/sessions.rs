//! Being signed in to the dashboard. A session that began with a key ends with that key.

use ferrule_api::id;
use ferrule_engine::Digest;
use http::{HeaderMap, header};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::{Caller, hash_of};
use crate::{
    app::App,
    caller::READERS,
    error::{Error, Result},
    store::{Word, sql},
    tx::{Actor, Tx, record},
};

pub(crate) const COOKIE: &str = "ferrule_session";
/// A cookie of this prefix cannot be set by another host, or without TLS.
pub(crate) const SECURE_PREFIX: &str = "__Host-";
pub(crate) const LASTS: SignedDuration = SignedDuration::from_hours(12);
pub(crate) const LINK_LASTS: SignedDuration = SignedDuration::from_mins(10);
const MAX_FOR_ONE_CALLER: u32 = 50;

/// Whether the browser is on this machine and uses plain HTTP, where not all keep a secure cookie.
pub(crate) fn is_plain_loopback(headers: &HeaderMap) -> bool {
    let host = headers
        .get(header::HOST)
        .and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    let is_local = |host: &str| {
        host == "localhost"
            || host
                .trim_matches(['[', ']'])
                .parse()
                .is_ok_and(|address: std::net::IpAddr| address.is_loopback())
    };
    host.is_some_and(|host| is_local(host.host()))
        && headers.get("x-forwarded-proto").is_none_or(|scheme| scheme != "https")
}

pub(crate) fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let prefix = if is_plain_loopback(headers) { "" } else { SECURE_PREFIX };
    let all = headers
        .get_all(header::COOKIE)
        .iter()
        .flat_map(|line| line.as_bytes().split(|b| *b == b';'));
    all.filter_map(|pair| str::from_utf8(pair).ok())
        .find_map(|pair| pair.trim().strip_prefix(prefix)?.strip_prefix(name)?.strip_prefix('='))
}

/// Returns the cookie's value.
pub(crate) async fn start(app: &App, caller: &Caller) -> Result<String> {
    if !READERS.contains(&caller.role) {
        return Err(Error::forbidden(format!(
            "a {}'s key is not for people; use a viewer's, an approver's, an operator's or an admin's",
            caller.role.name()
        )));
    }
    let mut tx = Tx::begin(app, &caller.tenant_id).await?;
    let secret = insert(&mut tx, caller, false).await?;
    record(
        &mut tx,
        Actor { kind: &caller.kind, id: &caller.id },
        "session.started",
        &caller.id,
        &json!({"name": caller.name, "role": caller.role}),
    )?;
    tx.commit().await.map(|()| secret)
}

pub(crate) async fn end(app: &App, secret: &str) -> Result<u64> {
    sql!("DELETE FROM sessions WHERE hash = ?", hash_of(secret)).run(app.db.writer()).await
}

/// Of two visitors at once, the one whose deletion counts gets in.
pub(crate) async fn use_link(app: &App, secret: &str) -> Result<Caller> {
    match find(app, secret, true).await? {
        Some(caller) if end(app, secret).await? > 0 => Ok(caller),
        _ => Err(Error::unauthorized(
            "this link has been used or has expired; `ferrule dashboard` makes another",
        )),
    }
}

pub(super) async fn find(app: &App, secret: &str, is_link: bool) -> Result<Option<Caller>> {
    let now = Timestamp::now();
    sql!(
        "SELECT s.caller_id AS id, s.name, s.kind, s.tenant_id, s.role, 0 AS may_start_runs_flag, t.root_flag AS is_root_flag, t.quotas_json
        FROM sessions s JOIN tenants t ON t.id = s.tenant_id WHERE s.hash = ? AND s.link_flag = ? AND s.expires_at > ? AND (s.kind = 'user'
        OR EXISTS (SELECT 1 FROM api_keys k WHERE k.id = s.caller_id AND k.revoked_at IS NULL AND (k.expires_at IS NULL OR k.expires_at > ?)))",
        hash_of(secret), is_link, now, now,
    ).optional(&app.db).await
}

pub(crate) async fn forget_expired(app: &App) -> Result<()> {
    sql!("DELETE FROM sessions WHERE expires_at < ?", Timestamp::now())
        .run(app.db.writer())
        .await
        .map(drop)
}

pub(crate) async fn insert(tx: &mut Tx, caller: &Caller, is_link: bool) -> Result<String> {
    let (secret, own) = (
        Digest(id::random()?).to_string(),
        sql!(
            "WHERE tenant_id = ? AND caller_id = ? AND link_flag = ?",
            caller.tenant_id,
            caller.id,
            is_link
        ),
    );
    let newest = sql!("AND hash NOT IN (SELECT hash FROM sessions")
        .then(own.clone())
        .then(sql!("ORDER BY expires_at DESC LIMIT ?)", MAX_FOR_ONE_CALLER - 1));
    sql!("DELETE FROM sessions").then(own).then(newest).run(&mut *tx).await?;
    sql!(
        "INSERT INTO sessions (hash, tenant_id, kind, caller_id, name, role, link_flag, expires_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        hash_of(&secret), caller.tenant_id, caller.kind, caller.id, caller.name, Word(caller.role), is_link, tx.now + if is_link { LINK_LASTS } else { LASTS },
    ).run(tx).await.map(|_| secret)
}
