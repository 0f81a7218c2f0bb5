//! An identity provider: its tokens on the API, and signing in through it with OpenID Connect.

use std::time::{Duration, Instant};

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use ferrule_api::{Client, access::Role, http::Http};
use ferrule_engine::Digest;
use http::{Request, header};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;

use super::jwt::{Claims, Expected, KeySet, fetch, refused};
use crate::{
    caller::{Caller, READERS},
    error::{Error, Result},
    store::{Db, Word, sql},
    vouchers::OauthArgs,
};

const METADATA_KEPT_FOR: Duration = Duration::from_secs(600);

pub(crate) struct Provider {
    db: Db,
    http: Http,
    args: OauthArgs,
    issuer: String,
    api_keys: KeySet,
    sign_in_keys: KeySet,
    metadata: Mutex<Option<(Instant, Metadata)>>,
}

#[derive(Clone, Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Tokens {
    id_token: String,
    access_token: String,
}

/// One try at signing in. Its state, nonce and verifier all follow from a secret in the browser's
/// cookie, so any replica can finish it and no other browser can.
pub(crate) struct Attempt<'a> {
    pub(crate) secret: &'a str,
    pub(crate) callback: &'a str,
}

impl Attempt<'_> {
    fn derive(&self, purpose: &str) -> String {
        Digest::of(&[purpose.as_bytes(), b"\n", self.secret.as_bytes()]).to_string()
    }
}

impl Provider {
    pub(crate) fn new(args: OauthArgs, db: &Db) -> std::result::Result<Option<Self>, String> {
        let signs_in = args.oauth2_client_id.is_some();
        if !args.oauth2_enabled.unwrap_or(args.oauth2_jwks_uri.is_some() || signs_in) {
            return Ok(None);
        }
        let lacks_for_api = (args.oauth2_jwks_uri.is_some() || !signs_in)
            && (args.oauth2_jwks_uri.is_none() || args.oauth2_audience.is_none());
        let issuer = args.oauth2_issuer.clone().filter(|_| !lacks_for_api).ok_or(
            "accepting JWTs takes OAUTH2_JWKS_URI, OAUTH2_ISSUER and OAUTH2_AUDIENCE; signing in takes OAUTH2_ISSUER and OAUTH2_CLIENT_ID",
        )?;
        let (api_keys, sign_in_keys, metadata) = Default::default();
        Ok(Some(Self {
            db: db.clone(),
            http: Http::new(true)?,
            args,
            issuer,
            api_keys,
            sign_in_keys,
            metadata,
        }))
    }

    pub(crate) fn signs_in(&self) -> bool {
        self.args.oauth2_client_id.is_some()
    }

    pub(crate) async fn identify(&self, token: &str) -> Result<Caller> {
        let (Some(jwks_uri), Some(audience)) =
            (&self.args.oauth2_jwks_uri, &self.args.oauth2_audience)
        else {
            return Err(refused("control has no OAUTH2_JWKS_URI"));
        };
        let claims = self
            .api_keys
            .verify(&self.http, token, Expected { jwks_uri, issuer: &self.issuer, audience })
            .await?;
        self.person(&claims, None).await
    }

    pub(crate) async fn authorization_url(&self, attempt: &Attempt<'_>) -> Result<String> {
        let endpoint = self.metadata().await?.authorization_endpoint;
        let challenge =
            ring::digest::digest(&ring::digest::SHA256, attempt.derive("verifier").as_bytes());
        let query = serde_urlencoded::to_string([
            ("response_type", "code"),
            ("client_id", self.client_id()),
            ("redirect_uri", self.callback(attempt)),
            ("scope", &self.args.oauth2_scopes),
            ("state", &attempt.derive("state")),
            ("nonce", &attempt.derive("nonce")),
            ("code_challenge", &BASE64_URL_SAFE_NO_PAD.encode(challenge)),
            ("code_challenge_method", "S256"),
        ]);
        Ok(format!(
            "{endpoint}{}{}",
            if endpoint.contains('?') { '&' } else { '?' },
            query.map_err(Error::internal)?
        ))
    }

    pub(crate) async fn finish(
        &self,
        attempt: &Attempt<'_>,
        state: &str,
        code: &str,
    ) -> Result<Caller> {
        if state != attempt.derive("state") {
            return Err(Error::unauthorized("this sign-in was not begun in this browser"));
        }
        let metadata = self.metadata().await?;
        let tokens = self
            .redeem(&metadata, attempt, code)
            .await
            .map_err(|why| Error::unauthorized(format!("the provider gave no token: {why}")))?;
        let expected = Expected {
            jwks_uri: &metadata.jwks_uri,
            issuer: &self.issuer,
            audience: self.client_id(),
        };
        let mut claims = self.sign_in_keys.verify(&self.http, &tokens.id_token, expected).await?;
        // A token for several audiences has to say that it was issued to this one.
        let party =
            claims.get("azp").or(claims.get("aud").filter(|audiences| audiences.get(1).is_some()));
        if claims.get("nonce").is_none_or(|nonce| *nonce != attempt.derive("nonce"))
            || party.is_some_and(|party| party != self.client_id())
        {
            return Err(refused("it is for another sign-in"));
        }
        // Many providers keep all but the subject out of the ID token.
        if let Some(endpoint) = &metadata.userinfo_endpoint {
            let request = Request::get(endpoint)
                .header(header::AUTHORIZATION, format!("Bearer {}", tokens.access_token));
            let more = fetch::<Claims>(&self.http, request, String::new())
                .await
                .ok()
                .filter(|more| more.get("sub") == claims.get("sub"));
            more.into_iter()
                .flatten()
                .for_each(|(name, value)| _ = claims.entry(name).or_insert(value));
        }
        let tenants =
            sql!("SELECT id AS value FROM tenants LIMIT 2").values::<String>(&self.db).await?;
        self.person(&claims, tenants.first().filter(|_| tenants.len() == 1).map(String::as_str))
            .await
    }

    async fn redeem(
        &self,
        metadata: &Metadata,
        attempt: &Attempt<'_>,
        code: &str,
    ) -> std::result::Result<Tokens, String> {
        let verifier = attempt.derive("verifier");
        let mut fields = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", self.callback(attempt)),
            ("code_verifier", &verifier),
        ];
        let mut request = Request::post(&metadata.token_endpoint)
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        let takes_basic = metadata
            .token_endpoint_auth_methods_supported
            .as_ref()
            .is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
        match self.args.oauth2_client_secret.as_deref() {
            Some(secret) if takes_basic => {
                let pair = [self.client_id(), secret].map(Client::segment).join(":");
                request = request.header(
                    header::AUTHORIZATION,
                    format!("Basic {}", BASE64_STANDARD.encode(pair)),
                );
            }
            secret => fields.extend(
                [("client_id", self.client_id())]
                    .into_iter()
                    .chain(secret.map(|secret| ("client_secret", secret))),
            ),
        }
        fetch(
            &self.http,
            request,
            serde_urlencoded::to_string(fields).map_err(|error| error.to_string())?,
        )
        .await
    }

    async fn metadata(&self) -> Result<Metadata> {
        let mut known = self.metadata.lock().await;
        if let Some((_, metadata)) =
            known.as_ref().filter(|(at, _)| at.elapsed() < METADATA_KEPT_FOR)
        {
            return Ok(metadata.clone());
        }
        let url = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let metadata: Metadata = fetch(&self.http, Request::get(&url), String::new())
            .await
            .map_err(|why| Error::unavailable(format!("cannot read {url}: {why}")))?;
        if metadata.issuer != self.issuer {
            return Err(Error::unavailable(format!(
                "the provider calls itself {}; set OAUTH2_ISSUER to exactly that",
                metadata.issuer
            )));
        }
        Ok(known.insert((Instant::now(), metadata)).1.clone())
    }

    fn client_id(&self) -> &str {
        self.args.oauth2_client_id.as_deref().unwrap_or_default()
    }

    fn callback<'a>(&'a self, attempt: &Attempt<'a>) -> &'a str {
        self.args.oauth2_redirect_uri.as_deref().unwrap_or(attempt.callback)
    }

    async fn person(&self, claims: &Claims, only_tenant: Option<&str>) -> Result<Caller> {
        let OauthArgs { oauth2_role_claim: role_claim, oauth2_tenant_claim: tenant_claim, .. } =
            &self.args;
        let text = |name: &str| claim(claims, name).and_then(Value::as_str);
        let named = claim(claims, role_claim)
            .into_iter()
            .flat_map(|roles| roles.as_array().map_or(std::slice::from_ref(roles), Vec::as_slice));
        // A token stands for a person, so never for a sidecar or a worker.
        let role = named
            .filter_map(|role| Role::named(role.as_str()?))
            .filter(|role| READERS.contains(role))
            .min();
        let role = role.ok_or_else(|| {
            Error::forbidden(format!("this token's `{role_claim}` names no role"))
        })?;
        let tenant = text(tenant_claim)
            .or(only_tenant)
            .ok_or_else(|| refused(format!("it has no `{tenant_claim}`")))?;
        let caller = sql!(
            "SELECT ? AS id, ? AS name, 'user' AS kind, id AS tenant_id, ? AS role, 0 AS may_start_runs_flag, root_flag AS is_root_flag, quotas_json
            FROM tenants WHERE id = ? OR slug = ?",
            text("sub").ok_or_else(|| refused("it has no `sub`"))?,
            ["name", "preferred_username", "email"].into_iter().find_map(text),
            Word(role),
            tenant,
            tenant,
        );
        caller.optional(&self.db).await?.ok_or_else(|| refused("its tenant is not known"))
    }
}

/// By its whole name, or else by a path such as `realm_access.roles`.
fn claim<'a>(claims: &'a Claims, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| {
        let mut path = name.split('.');
        let first = claims.get(path.next()?)?;
        path.try_fold(first, |value, key| value.get(key))
    })
}
