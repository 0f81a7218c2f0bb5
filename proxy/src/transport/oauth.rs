//! A server's OAuth tokens: those that `ferrule login` stored, or those of client credentials.

use std::{sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use ferrule_api::{
    Home,
    http::{Http, read_whole},
    now,
};
use ferrule_engine::{Millis, redact, text};
use http::{HeaderValue, Request, Uri, header};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};

use crate::{
    authority::{Error, sealed::SealedFile},
    mcp::Fault,
};

const TOKEN_WAIT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 256 << 10;
/// So that many calls do not make many requests of a token endpoint that is failing.
const FAILURE_KEPT: Duration = Duration::from_secs(2);
/// A token is renewed a tenth of its life early, and at most this.
const LONGEST_MARGIN_MS: Millis = 30_000;
/// Of five seconds each, for another process to finish its renewal.
const TURN_ATTEMPTS: usize = 5;

/// How to get tokens, and the latest. Its JSON is a stored format, inside a sealed file's version.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Grant {
    pub token_url: String,
    pub client_id: String,
    pub client_secret: Option<String>,
    /// Whether the secret goes in the body, and not in an `Authorization` header.
    pub posts_secret: bool,
    pub resource: Option<String>,
    /// Set for client credentials, if only to nothing.
    pub scope: Option<String>,
    refresh_token: Option<String>,
    access_token: Option<String>,
    renew_at: Option<Millis>,
}

impl Grant {
    /// For client credentials.
    pub(crate) fn of_client(
        token_url: String,
        client_id: String,
        secret: String,
        scope: Option<String>,
    ) -> Self {
        Self {
            token_url,
            client_id,
            client_secret: Some(secret),
            scope: Some(scope.unwrap_or_default()),
            ..Self::default()
        }
    }

    /// From a token endpoint's answer.
    pub fn take(&mut self, answer: &Value) -> Result<(), String> {
        let text = |key: &str| answer.get(key)?.as_str().map(String::from);
        let is_usable = |token: &String| {
            HeaderValue::from_str(token).is_ok()
                && text("token_type").is_none_or(|kind| kind.eq_ignore_ascii_case("bearer"))
        };
        self.access_token =
            Some(text("access_token").filter(is_usable).ok_or("the answer has no bearer token")?);
        self.refresh_token = text("refresh_token").or(self.refresh_token.take());
        let life = answer
            .get("expires_in")
            .and_then(|seconds| seconds.as_u64().or_else(|| seconds.as_str()?.parse().ok()))
            .map(|seconds| seconds.saturating_mul(1000));
        self.renew_at =
            life.map(|life| now().saturating_add(life - LONGEST_MARGIN_MS.min(life / 10)));
        Ok(())
    }

    pub fn can_be_renewed(&self) -> bool {
        self.refresh_token.is_some() || self.scope.is_some()
    }

    pub fn store(&self, file: &SealedFile) -> Result<(), String> {
        file.write(&serde_json::to_vec(self).map_err(|why| why.to_string())?)
            .map_err(|why| why.to_string())
    }

    fn header(&self) -> Option<HeaderValue> {
        let mut value =
            HeaderValue::try_from(format!("Bearer {}", self.access_token.as_ref()?)).ok()?;
        value.set_sensitive(true);
        Some(value)
    }

    fn good_header(&self, rejected: Option<&HeaderValue>) -> Option<HeaderValue> {
        self.header()
            .filter(|value| Some(value) != rejected && self.renew_at.is_none_or(|at| now() < at))
    }

    async fn renew(&mut self, http: &Http) -> Result<(), String> {
        let mut form = match (&self.scope, &self.refresh_token) {
            (Some(scope), _) => vec![("grant_type", "client_credentials"), ("scope", scope)],
            (None, Some(token)) => vec![("grant_type", "refresh_token"), ("refresh_token", token)],
            (None, None) => return Err("the sign-in has expired".into()),
        };
        form.extend(self.resource.as_deref().map(|resource| ("resource", resource)));
        let mut request = Request::post(&self.token_url)
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(header::ACCEPT, "application/json");
        match &self.client_secret {
            Some(secret) if !self.posts_secret => {
                let encoded = [&self.client_id, secret].map(|part| {
                    url::form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>()
                });
                request = request.header(
                    header::AUTHORIZATION,
                    format!("Basic {}", BASE64_STANDARD.encode(encoded.join(":"))),
                );
            }
            secret => form.extend([
                ("client_id", &*self.client_id),
                ("client_secret", secret.as_deref().unwrap_or_default()),
            ]),
        }
        form.retain(|(_, value)| !value.is_empty());
        let body = serde_urlencoded::to_string(form).map_err(|why| why.to_string())?;
        let response = http
            .open(request.body(body.into()).map_err(|why| why.to_string())?, TOKEN_WAIT)
            .await?;
        let status = response.status();
        let answer: Value = serde_json::from_slice(
            &read_whole(response.into_body(), MAX_ANSWER_BYTES, TOKEN_WAIT).await?,
        )
        .unwrap_or_default();
        match answer.get("error").and_then(Value::as_str) {
            None if status.is_success() => self.take(&answer),
            code => Err(format!(
                "its token endpoint said {status} {}",
                redact::text(text::prefix(code.unwrap_or_default(), 64))
            )),
        }
    }
}

/// Secrets cross no network in clear.
pub fn check_endpoint(url: &str) -> Result<(), String> {
    let url = url::Url::parse(url).map_err(|why| format!("an OAuth endpoint is no URL: {why}"))?;
    let is_loopback = match url.host() {
        Some(url::Host::Ipv4(address)) => address.is_loopback(),
        Some(url::Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(url::Host::Domain("localhost")),
    };
    let is_safe = url.scheme() == "https" || (url.scheme() == "http" && is_loopback);
    is_safe.then_some(()).ok_or(format!(
        "the OAuth endpoint at {} must be https, or on loopback",
        url.origin().ascii_serialization()
    ))
}

/// Where the sign-in for a server is kept.
pub fn login_of(home: &Home, server: &Uri) -> SealedFile {
    SealedFile::new(home, "logins", server.to_string().trim_end_matches('/').as_bytes())
}

pub(crate) struct Tokens(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    grant: Option<Grant>,
    login: Option<SealedFile>,
    has_looked: bool,
    /// The file has a refresh token that is spent.
    is_unsaved: bool,
    ca_file: Option<std::path::PathBuf>,
    http: Option<Http>,
    failure: Option<(Instant, String)>,
    /// A token that was got because the last was turned down, and when.
    replacement: Option<(Instant, HeaderValue)>,
}

impl Tokens {
    /// With no client credentials, those of a sign-in if there is one.
    pub(crate) fn new(
        home: &Home,
        server: &Uri,
        client: Option<Grant>,
        ca_file: Option<&std::path::Path>,
    ) -> Result<Self, String> {
        client.iter().try_for_each(|client| check_endpoint(&client.token_url))?;
        // `Uri` gives a bare host a slash, which an issuer that matches exactly does not expect.
        let slash = if server.path() == "/" { "/" } else { "" };
        let resource =
            || Some(server.to_string().split('?').next()?.strip_suffix(slash)?.to_owned());
        let grant = client
            .map(|client| Grant { resource: client.resource.clone().or_else(resource), ..client });
        let login = grant.is_none().then(|| login_of(home, server));
        Ok(Self(Arc::new(Mutex::new(State {
            grant,
            login,
            ca_file: ca_file.map(Into::into),
            ..State::default()
        }))))
    }

    /// The `Authorization` header. After a 401, `rejected` is the one that was sent, if any.
    pub(super) async fn header(
        &self,
        rejected: Option<Option<&HeaderValue>>,
    ) -> Result<Option<HeaderValue>, Fault> {
        let mut state = self.0.clone().lock_owned().await;
        match state.grant.as_ref().map(|grant| grant.good_header(rejected.flatten())) {
            Some(Some(good)) => return Ok(Some(good)),
            None if state.has_looked && rejected.is_none() => return Ok(None),
            _ => {}
        }
        // As a task: a renewal that is dropped halfway would lose a refresh token that works once.
        let rejected = rejected.flatten().cloned();
        let renewed = tokio::spawn(async move { state.renew_once(rejected).await }).await;
        renewed.map_err(|why| why.to_string()).flatten().map_err(Fault::unreachable)
    }
}

fn mend(why: &str, is_login: bool) -> &'static str {
    match ["invalid_scope", "invalid_target", "said 5", "said 429"].map(|words| why.contains(words))
    {
        [true, ..] | [_, true, ..] => "check its OAuth `scope` and `resource`",
        [.., true, _] | [.., true] => "try again later",
        _ if is_login => "sign in again with `ferrule login`",
        _ => "check its OAuth client's id and secret",
    }
}

impl State {
    async fn renew_once(
        &mut self,
        rejected: Option<HeaderValue>,
    ) -> Result<Option<HeaderValue>, String> {
        if let Some((_, why)) = self.failure.as_ref().filter(|(at, _)| at.elapsed() < FAILURE_KEPT)
        {
            return Err(why.clone());
        }
        // The server turns down new tokens too, so yet another would not help.
        if self.replacement.as_ref().is_some_and(|(at, token)| {
            at.elapsed() < FAILURE_KEPT && Some(token) == rejected.as_ref()
        }) {
            return Ok(rejected);
        }
        let renewed = self.renew(rejected.as_ref()).await.map_err(|why| {
            format!("no token could be had for it: {why}; {}", mend(&why, self.login.is_some()))
        });
        self.failure = renewed.as_ref().err().map(|why| (Instant::now(), why.clone()));
        self.replacement =
            rejected.and(renewed.clone().ok().flatten()).map(|token| (Instant::now(), token));
        renewed
    }

    async fn renew(
        &mut self,
        rejected: Option<&HeaderValue>,
    ) -> Result<Option<HeaderValue>, String> {
        self.has_looked = true;
        let mut _turn = None;
        if let Some(login) = self.login.clone().filter(|_| !self.is_unsaved) {
            // Another wrapper may be renewing the same sign-in, or have done so.
            let read = move || {
                let Some(_) = login.read()? else { return Ok((None, None)) };
                let turn = (1..TURN_ATTEMPTS)
                    .find_map(|_| login.take_turn().ok())
                    .map_or_else(|| login.take_turn(), Ok)?;
                Ok::<_, Error>((Some(turn), login.read()?))
            };
            let stored;
            (_turn, stored) = tokio::task::spawn_blocking(read)
                .await
                .map_err(|why| why.to_string())?
                .map_err(|why| why.to_string())?;
            self.grant = stored
                .map(|stored| serde_json::from_slice(&stored))
                .transpose()
                .map_err(|_| "the stored sign-in cannot be read")?;
        }
        let Some(grant) = &mut self.grant else { return Ok(None) };
        if let Some(good) = grant.good_header(rejected) {
            return Ok(Some(good));
        }
        let http = match &self.http {
            Some(http) => http,
            None => self.http.insert(Http::trusting(
                grant.token_url.starts_with("https"),
                self.ca_file.as_deref(),
            )?),
        };
        grant.renew(http).await?;
        self.is_unsaved = self
            .login
            .iter()
            .try_for_each(|login| grant.store(login))
            .inspect_err(|why| crate::log::note!("{why}"))
            .is_err();
        Ok(grant.header())
    }
}
