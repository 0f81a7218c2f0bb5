//! Encryption of conversations at rest. One random key seals them all. The database holds that key
//! only encrypted, under secrets that it does not hold.

use std::{env, io::Write};

use base64::{Engine, prelude::BASE64_STANDARD};
use ferrule_api::{Home, id, os::private_file, seal};
use ferrule_engine::Digest;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    error::{Error, Result},
    logs,
    store::{Db, sql},
};

const VARIABLE: &str = "FERRULE_CHECKPOINT_KEY";
/// The row whose insertion decides which replica's key is the one.
const FIRST: &str = "first";
pub(crate) const LOCKED: &str =
    "control cannot open its checkpoint key; give every replica the same FERRULE_CHECKPOINT_KEY";

/// Without its key, control does all but drive runs.
pub(crate) struct Vault(Option<Vec<u8>>);

impl Vault {
    /// The variable may list several secrets, to move from one to the next. Once it is set, only
    /// those open the key. Without it, a file under `home` and the admin key each do.
    pub(crate) async fn unlock(
        db: &Db,
        home: Option<&Home>,
        admin_key: Option<&str>,
    ) -> Result<Self> {
        let variable = env::var(VARIABLE).unwrap_or_default();
        let named: Vec<Digest> = variable
            .split(',')
            .map(str::trim)
            .filter(|secret| !secret.is_empty())
            .map(wrapping_key)
            .collect();
        let file = home.and_then(|home| secret_in(home, named.is_empty()));
        let unnamed: Vec<Digest> =
            file.as_deref().into_iter().chain(admin_key).map(wrapping_key).collect();
        let kept = if named.is_empty() { &unnamed } else { &named };
        let rows = |key: &[u8]| {
            kept.iter()
                .map(|secret| {
                    Ok(sql!("(?, ?)", fingerprint(secret), sealed(&secret.0, VARIABLE, key)?))
                })
                .collect::<Result<Vec<_>>>()
        };
        let insert = || sql!("INSERT INTO vault_keys (id, sealed) VALUES");
        if !kept.is_empty()
            && sql!("SELECT id AS value FROM vault_keys").value::<String>(db).await?.is_none()
        {
            let first = insert()
                .list(rows(&id::random::<32>()?)?.into_iter().chain([sql!("(?, '')", FIRST)]));
            first.run(db.writer()).await.or_else(|error| {
                if error.status == http::StatusCode::CONFLICT { Ok(0) } else { Err(error) }
            })?;
        }
        for secret in named.iter().chain(&unnamed) {
            let found =
                sql!("SELECT sealed AS value FROM vault_keys WHERE id = ?", fingerprint(secret))
                    .value::<String>(db)
                    .await?;
            let Some(key) = found.and_then(|found| opened(&secret.0, VARIABLE, &found)) else {
                continue;
            };
            insert()
                .list(rows(&key)?)
                .then(sql!("ON CONFLICT DO NOTHING"))
                .run(db.writer())
                .await?;
            if !named.is_empty() {
                let others = sql!("DELETE FROM vault_keys WHERE id NOT IN (?,", FIRST)
                    .list(named.iter().map(|secret| sql!("?", fingerprint(secret))));
                others.then(sql!(")")).run(db.writer()).await?;
            }
            return Ok(Self(Some(key)));
        }
        logs::error(&format!("no run will be given to a worker: {LOCKED}"));
        Ok(Self(None))
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.0.is_none()
    }

    /// What is sealed for one run and place opens for no other.
    pub(crate) fn seal(
        &self,
        run_id: &str,
        place: &str,
        content: &impl Serialize,
    ) -> Result<String> {
        sealed(self.key()?, &format!("{run_id} {place}"), &serde_json::to_vec(content)?)
    }

    pub(crate) fn open<T: DeserializeOwned>(
        &self,
        run_id: &str,
        place: &str,
        sealed: &str,
    ) -> Result<T> {
        let plain = opened(self.key()?, &format!("{run_id} {place}"), sealed);
        Ok(serde_json::from_slice(&plain.ok_or_else(|| {
            Error::conflict(format!("the record of {run_id} is damaged at `{place}`"))
        })?)?)
    }

    fn key(&self) -> Result<&[u8]> {
        self.0.as_deref().ok_or_else(|| Error::conflict(LOCKED))
    }
}

fn sealed(key: &[u8], context: &str, plain: &[u8]) -> Result<String> {
    Ok(BASE64_STANDARD.encode(seal::seal(key, context.as_bytes(), plain).map_err(Error::internal)?))
}

fn opened(key: &[u8], context: &str, sealed: &str) -> Option<Vec<u8>> {
    seal::open(key, context.as_bytes(), BASE64_STANDARD.decode(sealed).ok()?)
}

fn wrapping_key(secret: &str) -> Digest {
    Digest::of(&[b"ferrule vault 1\n", secret.as_bytes()])
}

fn fingerprint(wrapping_key: &Digest) -> Digest {
    Digest::of(&[&wrapping_key.0])
}

/// A replica's home may be read-only.
fn secret_in(home: &Home, may_create: bool) -> Option<String> {
    let path = home.path().join("control").join("checkpoint.key");
    if may_create && !path.exists() {
        let draft = home.folder("control").ok()?.join(id::new("draft").ok()?);
        let mut file = private_file().create_new(true).open(&draft).ok()?;
        writeln!(file, "{}", Digest(id::random().ok()?)).and_then(|()| file.sync_all()).ok()?;
        // A link, unlike a rename, does not replace what another process has just made.
        let _ = std::fs::hard_link(&draft, &path);
        let _ = std::fs::remove_file(draft);
    }
    ferrule_api::text_in(&path).ok()
}
