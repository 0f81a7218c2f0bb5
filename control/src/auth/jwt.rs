//! Tokens from an identity provider, checked against its published keys.

use std::time::Duration;

use bytes::Bytes;
use ferrule_api::{access::Role, http::read_whole};
use jsonwebtoken::{
    Algorithm, DecodingKey, Validation,
    jwk::{Jwk, JwkSet},
};
use serde_json::{Map, Value};
use tokio::{sync::Mutex, time::Instant};

use super::{Caller, READERS};
use crate::{
    app::{App, log},
    args::OauthArgs,
    error::{Error, Result},
    store::{Word, sql},
};

const KEPT_FOR: Duration = Duration::from_secs(600);
/// An unknown key id may be a new key, but must not let anyone hammer the provider.
const FETCH_AT_MOST_EVERY: Duration = Duration::from_secs(5);
const FETCH_WAIT: Duration = Duration::from_secs(5);
const MAX_JWKS_BYTES: usize = 1 << 20;
const CLOCK_SKEW_SECONDS: u64 = 30;

pub(crate) struct Jwks {
    uri: String,
    issuer: String,
    audience: String,
    tenant_claim: String,
    role_claim: String,
    cache: Mutex<(Vec<Jwk>, Option<Instant>)>,
}

impl Jwks {
    pub(crate) fn new(args: OauthArgs) -> std::result::Result<Option<Self>, String> {
        if !args.oauth2_enabled.unwrap_or(args.oauth2_jwks_uri.is_some()) {
            return Ok(None);
        }
        let (Some(uri), Some(issuer), Some(audience)) =
            (args.oauth2_jwks_uri, args.oauth2_issuer, args.oauth2_audience)
        else {
            return Err(
                "accepting JWTs takes OAUTH2_JWKS_URI, OAUTH2_ISSUER and OAUTH2_AUDIENCE".into()
            );
        };
        Ok(Some(Self {
            uri,
            issuer,
            audience,
            tenant_claim: args.oauth2_tenant_claim,
            role_claim: args.oauth2_role_claim,
            cache: Mutex::default(),
        }))
    }

    pub(super) async fn identify(&self, app: &App, token: &str) -> Result<Caller> {
        let refused = |why: &dyn std::fmt::Display| {
            Error::unauthorized(format!("this token is not accepted: {why}"))
        };
        let header = jsonwebtoken::decode_header(token).map_err(|why| refused(&why))?;
        // With a shared-secret algorithm, the published key would be the secret.
        if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
            return Err(refused(&"it is not signed with a public-key algorithm"));
        }
        let key = self
            .key(app, header.kid.as_deref())
            .await
            .ok_or_else(|| refused(&"its key is not in the JWKS"))?;
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.issuer]);
        validation.set_audience(&[&self.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        (validation.validate_nbf, validation.leeway) = (true, CLOCK_SKEW_SECONDS);
        let claims: Map<String, Value> =
            jsonwebtoken::decode(token, &key, &validation).map_err(|why| refused(&why))?.claims;

        let text = |claim: &str| {
            claims
                .get(claim)
                .and_then(Value::as_str)
                .ok_or_else(|| refused(&format!("it has no `{claim}`")))
        };
        let named = claims
            .get(&self.role_claim)
            .into_iter()
            .flat_map(|roles| roles.as_array().map_or(std::slice::from_ref(roles), Vec::as_slice));
        // A token stands for a person, so never for a sidecar or a worker.
        let role = named
            .filter_map(|role| Role::named(role.as_str()?))
            .filter(|role| READERS.contains(role))
            .min();
        let role = role.ok_or_else(|| {
            Error::forbidden(format!("this token's `{}` names no role", self.role_claim))
        })?;
        let tenant = text(&self.tenant_claim)?;
        let caller = sql!(
            "SELECT ? AS id, 'user' AS kind, id AS tenant_id, ? AS role, 0 AS may_start_runs_flag, root_flag AS is_root_flag, quotas_json
             FROM tenants WHERE id = ? OR slug = ?",
            text("sub")?, Word(role), tenant, tenant,
        );
        caller.optional(&app.db).await?.ok_or_else(|| refused(&"its tenant is not known"))
    }

    async fn key(&self, app: &App, id: Option<&str>) -> Option<DecodingKey> {
        let (keys, fetched) = &mut *self.cache.lock().await;
        let find = |keys: &[Jwk]| {
            keys.iter()
                .find(|key| key.common.key_id.as_deref() == id || (id.is_none() && keys.len() == 1))
                .cloned()
        };
        let due_after = if find(keys).is_some() { KEPT_FOR } else { FETCH_AT_MOST_EVERY };
        if fetched.is_none_or(|at| at.elapsed() > due_after) {
            *fetched = Some(Instant::now());
            match self.fetch(app).await {
                Ok(set) => *keys = set.keys,
                Err(why) => log(&format!("cannot fetch the JWKS: {why}")),
            }
        }
        DecodingKey::from_jwk(&find(keys)?).ok()
    }

    async fn fetch(&self, app: &App) -> std::result::Result<JwkSet, String> {
        let request =
            http::Request::get(&self.uri).body(Bytes::new()).map_err(|error| error.to_string())?;
        let body = read_whole(
            app.http.open(request, FETCH_WAIT).await?.into_body(),
            MAX_JWKS_BYTES,
            FETCH_WAIT,
        )
        .await?;
        serde_json::from_slice(&body).map_err(|error| error.to_string())
    }
}
