//! Where the providers are, their keys, and their prices.

use std::{collections::VecDeque, env, path::Path, sync::OnceLock};

use bytes::Bytes;
use ferrule_engine::{Prices, Provider, document::Document};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use parking_lot::Mutex;

use super::Refusal;
use crate::transport::upstream::{self, Upstream};

const REMEMBERED_RESPONSES: usize = 4096;

pub(crate) struct Models {
    pub(super) prices: Prices,
    anthropic: Endpoint,
    openai: Endpoint,
    /// The ids and sizes of recent responses, which a later request can take as its input.
    stored: Mutex<VecDeque<(String, u64)>>,
}

pub(super) struct Endpoint {
    pub(super) name: &'static str,
    key: Option<String>,
    named_url: Option<String>,
    /// Made on first use, as reading the system's roots would slow every proxy's start.
    upstream: OnceLock<Result<Upstream, String>>,
}

impl Models {
    pub(crate) fn from_environment(prices: Option<&Path>) -> Result<Self, String> {
        let read = |path: &Path| {
            let bytes = ferrule_api::document_bytes(path)
                .map_err(|error| format!("cannot read the prices {}: {error}", path.display()))?;
            let document = Document::decode(&bytes);
            Prices::read(&document).map_err(|problem| {
                format!(
                    "the prices are not valid\n{}",
                    document.render(&path.to_string_lossy(), &problem)
                )
            })
        };
        Ok(Self {
            prices: prices.map(read).transpose()?.unwrap_or_default(),
            anthropic: Endpoint::from_environment("anthropic"),
            openai: Endpoint::from_environment("openai"),
            stored: Mutex::default(),
        })
    }

    pub(super) fn endpoint(&self, provider: Provider) -> &Endpoint {
        if provider == Provider::Anthropic { &self.anthropic } else { &self.openai }
    }

    pub(crate) fn has(&self, provider: Provider) -> bool {
        let Endpoint { key, named_url, .. } = self.endpoint(provider);
        key.is_some() || named_url.is_some()
    }

    pub(super) fn remember(&self, id: &str, tokens: u64) {
        let mut stored = self.stored.lock();
        stored.truncate(REMEMBERED_RESPONSES - 1);
        stored.push_front((ferrule_engine::text::prefix(id, 256).into(), tokens));
    }

    pub(super) fn size_of(&self, id: &str) -> Option<u64> {
        self.stored.lock().iter().find(|(known, _)| known == id).map(|(_, tokens)| *tokens)
    }
}

impl Endpoint {
    fn from_environment(name: &'static str) -> Self {
        let variable = |suffix: &str| {
            env::var(format!("{}_{suffix}", name.to_uppercase()))
                .ok()
                .map(|value| value.trim().to_owned())
                .filter(|value| !value.is_empty())
        };
        Self {
            name,
            key: variable("API_KEY"),
            named_url: variable("BASE_URL"),
            upstream: OnceLock::new(),
        }
    }

    /// Its URL ends where an API's path begins.
    pub(super) fn upstream(&self) -> Result<&Upstream, Refusal> {
        let upstream = self.upstream.get_or_init(|| self.connect()).as_ref();
        upstream.map_err(|why| {
            Refusal::new(
                StatusCode::FAILED_DEPENDENCY,
                format!("Ferrule cannot call this provider: {why}."),
            )
        })
    }

    fn connect(&self) -> Result<Upstream, String> {
        let (prefix, is_anthropic) = (self.name.to_uppercase(), self.name == "anthropic");
        let url = match (&self.named_url, &self.key) {
            (Some(url), _) => url.trim_end_matches('/').to_owned(),
            (None, Some(_)) => format!("https://api.{}.com", self.name),
            (None, None) => {
                return Err(format!(
                    "set {prefix}_API_KEY or {prefix}_BASE_URL where the proxy or worker runs"
                ));
            }
        };
        // As the official clients read these: Anthropic's URL is without `/v1`, and OpenAI's with.
        let variable = format!("{prefix}_BASE_URL");
        let needs_version = if is_anthropic {
            !url.ends_with("/v1")
        } else {
            upstream::url(&variable, &url)?.path() == "/"
        };
        let url = upstream::url(&variable, &(url + if needs_version { "/v1" } else { "" }))?;
        let mut headers = HeaderMap::new();
        if let Some(key) = &self.key {
            let (name, value) = if is_anthropic {
                (HeaderName::from_static("x-api-key"), key.clone())
            } else {
                (header::AUTHORIZATION, format!("Bearer {key}"))
            };
            let mut value = HeaderValue::try_from(value)
                .map_err(|_| format!("{prefix}_API_KEY must be one line of text"))?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        Upstream::new(url, env::var_os("FERRULE_CA_FILE").as_deref().map(Path::new), headers)
    }

    /// Some servers quote a key that they do not accept.
    pub(super) fn without_key(&self, error: Bytes) -> Bytes {
        const SHORTEST_REAL_KEY: usize = 8;
        match self.key.as_ref().filter(|key| {
            key.len() >= SHORTEST_REAL_KEY && memchr::memmem::find(&error, key.as_bytes()).is_some()
        }) {
            Some(key) => String::from_utf8_lossy(&error).replace(key, "[REDACTED:api_key]").into(),
            None => error,
        }
    }
}
