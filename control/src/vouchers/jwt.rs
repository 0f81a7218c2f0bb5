//! Signed tokens, checked against their issuer's published keys.

use std::time::Duration;

use bytes::Bytes;
use ferrule_api::http::{Http, read_whole};
use jsonwebtoken::{
    Algorithm, DecodingKey, Validation,
    jwk::{Jwk, JwkSet},
};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    error::{Error, Result},
    logs,
};

const KEPT_FOR: Duration = Duration::from_secs(600);
/// An unknown key id may be a new key, but must not let anyone hammer the provider.
const FETCH_AT_MOST_EVERY: Duration = Duration::from_secs(5);
const FETCH_WAIT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1 << 20;
const CLOCK_SKEW_SECONDS: u64 = 30;

pub(super) type Claims = Map<String, Value>;

#[derive(Default)]
pub(super) struct KeySet(Mutex<(Vec<Jwk>, Option<Instant>)>);

pub(super) struct Expected<'a> {
    pub(super) jwks_uri: &'a str,
    pub(super) issuer: &'a str,
    pub(super) audience: &'a str,
}

pub(super) fn refused(why: impl std::fmt::Display) -> Error {
    Error::unauthorized(format!("this token is not accepted: {why}"))
}

impl KeySet {
    pub(super) async fn verify(
        &self,
        client: &Http,
        token: &str,
        expected: Expected<'_>,
    ) -> Result<Claims> {
        let header = jsonwebtoken::decode_header(token).map_err(refused)?;
        // With a shared-secret algorithm, the published key would be the secret.
        if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
            return Err(refused("it is not signed with a public-key algorithm"));
        }
        let key = self
            .key(client, expected.jwks_uri, header.kid.as_deref())
            .await
            .ok_or_else(|| refused("its key is not in the JWKS"))?;
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[expected.issuer]);
        validation.set_audience(&[expected.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        (validation.validate_nbf, validation.leeway) = (true, CLOCK_SKEW_SECONDS);
        Ok(jsonwebtoken::decode(token, &key, &validation).map_err(refused)?.claims)
    }

    async fn key(&self, client: &Http, uri: &str, id: Option<&str>) -> Option<DecodingKey> {
        let (keys, fetched) = &mut *self.0.lock().await;
        let find = |keys: &[Jwk]| {
            keys.iter()
                .find(|key| key.common.key_id.as_deref() == id || (id.is_none() && keys.len() == 1))
                .cloned()
        };
        let due_after = if find(keys).is_some() { KEPT_FOR } else { FETCH_AT_MOST_EVERY };
        if fetched.is_none_or(|at| at.elapsed() > due_after) {
            *fetched = Some(Instant::now());
            match fetch::<JwkSet>(client, http::Request::get(uri), String::new()).await {
                Ok(set) => *keys = set.keys,
                Err(why) => logs::error(&format!("cannot fetch the JWKS: {why}")),
            }
        }
        DecodingKey::from_jwk(&find(keys)?).ok()
    }
}

/// Asks an identity provider.
pub(super) async fn fetch<T: DeserializeOwned>(
    client: &Http,
    request: http::request::Builder,
    body: String,
) -> std::result::Result<T, String> {
    let request = request
        .header(http::header::ACCEPT, "application/json")
        .body(Bytes::from(body))
        .map_err(|error| error.to_string())?;
    let (head, body) = client.open(request, FETCH_WAIT).await?.into_parts();
    let body = read_whole(body, MAX_ANSWER_BYTES, FETCH_WAIT).await?;
    match head.status.is_success() {
        true => serde_json::from_slice(&body).map_err(|error| error.to_string()),
        false => Err(format!("HTTP {}: {:.200}", head.status, String::from_utf8_lossy(&body))),
    }
}
