//! Making API keys.

use ferrule_api::{
    access::{Key, NewKey},
    id,
};
use ferrule_engine::Digest;

use super::hash_of;
use crate::{
    error::Result,
    store::{Word, sql},
    tx::{Actor, Tx, record},
};

pub(crate) fn new_secret() -> Result<String> {
    Ok(format!("ferrule_{}", Digest(id::random()?)))
}

pub(crate) async fn insert_key(
    tx: &mut Tx,
    actor: Actor<'_>,
    new: &NewKey,
    agent_id: Option<&str>,
    secret: &str,
) -> Result<Key> {
    let key: Key = sql!(
        "INSERT INTO api_keys (id, tenant_id, hash, name, role, agent_id, may_start_runs_flag, created_at, expires_at)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING *",
        id::new("key")?, tx.tenant_id, hash_of(secret), new.name, Word(new.role), agent_id, new.may_start_runs, tx.now, new.expires_at,
    )
    .one(&mut *tx)
    .await?;
    record(tx, actor, "api_key.created", &key.id, &key)?;
    Ok(Key { key: Some(secret.into()), ..key })
}
