//! What a client shows control: a key, or a Kubernetes service account's token.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use ferrule_engine::Digest;
use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;

/// `AGENT` or `TENANT/AGENT`, percent-encoded: whom a service account means to act as.
pub const AGENT_HEADER: &str = "x-ferrule-agent";
/// The kubelet replaces a token minutes before it expires.
const READ_AGAIN_AFTER: Duration = Duration::from_secs(10);

pub(crate) struct Credential {
    current: Mutex<(HeaderValue, Instant)>,
    /// For a token: its file, and whom it acts as.
    token: Option<(PathBuf, HeaderValue)>,
    pub(crate) fingerprint: String,
}

/// The namespace and the name that a token claims. Nothing is verified.
pub fn service_account_in(token: &str) -> Option<(String, String)> {
    let claims: serde_json::Value =
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?)
            .ok()?;
    let (namespace, name) =
        claims.get("sub")?.as_str()?.strip_prefix("system:serviceaccount:")?.split_once(':')?;
    Some((namespace.into(), name.into()))
}

fn bearer(key: &str) -> Result<HeaderValue, String> {
    let mut value = HeaderValue::try_from(format!("Bearer {key}"))
        .map_err(|_| "the key must be one line of text")?;
    value.set_sensitive(true);
    Ok(value)
}

fn fingerprint(of: &[u8]) -> String {
    format!("{:.32}", Digest::of(&[b"ferrule key fingerprint", of]))
}

impl Credential {
    pub(crate) fn of_key(key: &str) -> Result<Self, String> {
        let value = bearer(key)?;
        Ok(Self {
            fingerprint: fingerprint(value.as_bytes()),
            current: Mutex::new((value, Instant::now())),
            token: None,
        })
    }

    pub(crate) fn of_token(file: PathBuf, acts_as: &str) -> Result<Self, String> {
        let token = crate::text_in(&file)?;
        let (namespace, name) = service_account_in(&token)
            .ok_or_else(|| format!("{} holds no service account's token", file.display()))?;
        let header = HeaderValue::try_from(acts_as).map_err(|error| error.to_string())?;
        // The same after the token is replaced, so that the cache and the journal are still found.
        Ok(Self {
            fingerprint: fingerprint(format!("{namespace}/{name} {acts_as}").as_bytes()),
            token: Some((file, header)),
            ..Self::of_key(&token)?
        })
    }

    pub(crate) fn add_to(&self, headers: &mut HeaderMap) {
        let (value, read_at) = &mut *self.current.lock();
        if let Some((file, acts_as)) = &self.token {
            if read_at.elapsed() > READ_AGAIN_AFTER
                && let Ok(fresh) = crate::text_in(file).and_then(|token| bearer(&token))
            {
                (*value, *read_at) = (fresh, Instant::now());
            }
            headers.insert(AGENT_HEADER, acts_as.clone());
        }
        headers.insert(header::AUTHORIZATION, value.clone());
    }
}
