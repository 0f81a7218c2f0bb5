//! The client of the control API.

use std::{env, path::Path, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use ferrule_engine::{chain::MAX_RECORD_BYTES, text};
use http::{Method, Request, StatusCode, Uri, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    ErrorBody, Listed, Page, Paging,
    credential::Credential,
    http::{self as transport, Http},
};

const WAIT: Duration = Duration::from_secs(35);
const MAX_RESPONSE_BYTES: usize = 256 << 20;
const PAGE: u32 = 500;

#[derive(Clone)]
pub struct Client {
    http: Http,
    base: String,
    credential: Arc<Credential>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach control: {0}")]
    Unreachable(String),
    #[error("{message}")]
    Refused { status: StatusCode, message: String },
    #[error("control's answer cannot be read: {0}")]
    Unreadable(String),
}

impl Error {
    /// Whether the same request may yet succeed.
    pub fn is_passing(&self) -> bool {
        self.status().is_none_or(|status| {
            status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
        })
    }

    pub fn status(&self) -> Option<StatusCode> {
        if let Self::Refused { status, .. } = self { Some(*status) } else { None }
    }
}

impl Client {
    pub fn configured_url() -> Option<String> {
        env::var("CONTROL_PLANE_URL").ok().filter(|url| !url.is_empty())
    }

    /// The key is in `key_file` or else in `FERRULE_API_KEY`.
    pub fn new(url: &str, key_file: Option<&Path>) -> Result<Self, String> {
        let key = match key_file {
            Some(path) => crate::text_in(path)?,
            None => env::var("FERRULE_API_KEY")
                .ok()
                .filter(|key| !key.is_empty())
                .ok_or("control needs a key; set FERRULE_API_KEY or give --key-file")?,
        };
        Self::with_key(url, key.trim())
    }

    pub fn with_key(url: &str, key: &str) -> Result<Self, String> {
        Self::with(url, Credential::of_key(key)?)
    }

    /// With no tenant, the agent is the first tenant's.
    pub fn of_service_account(
        url: &str,
        token_file: &Path,
        tenant: Option<&str>,
        agent: &str,
    ) -> Result<Self, String> {
        let acts_as: Vec<String> = tenant.into_iter().chain([agent]).map(Self::segment).collect();
        Self::with(url, Credential::of_token(token_file.into(), &acts_as.join("/"))?)
    }

    fn with(url: &str, credential: Credential) -> Result<Self, String> {
        let uri = url.parse::<Uri>().ok().filter(|uri| {
            matches!(uri.scheme_str(), Some("http" | "https")) && !url.contains(['@', '?'])
        });
        let uri = uri.ok_or("control's URL must look like http://HOST:PORT or https://HOST")?;
        Ok(Self {
            http: Http::new(uri.scheme_str() == Some("https"))?,
            base: url.trim_end_matches('/').into(),
            credential: Arc::new(credential),
        })
    }

    /// Tells keys apart, and cannot be turned back into one.
    pub fn key_fingerprint(&self) -> String {
        self.credential.fingerprint.clone()
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> Result<T, Error> {
        self.send_bytes(Method::GET, &with_query(path, query)?, Bytes::new()).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Error> {
        self.send(Method::POST, path, body).await
    }

    pub async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Error> {
        self.send_bytes(method, path, serde_json::to_vec(body).map_err(unreadable)?.into()).await
    }

    pub async fn send_bytes<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, Error> {
        let body =
            transport::read_whole(self.open(method, path, body).await?, MAX_RESPONSE_BYTES, WAIT)
                .await;
        serde_json::from_slice(&body.map_err(Error::Unreachable)?).map_err(unreadable)
    }

    /// Hands over a list's items, up to `limit` of them.
    pub async fn for_each<T: DeserializeOwned + Listed, E: From<Error>>(
        &self,
        path: &str,
        filter: &impl Serialize,
        mut cursor: Option<String>,
        mut limit: usize,
        mut take: impl FnMut(T) -> Result<(), E>,
    ) -> Result<(), E> {
        let path = with_query(path, filter)?;
        while limit > 0 {
            let paging = Paging {
                limit: Some(u32::try_from(limit).unwrap_or(PAGE).min(PAGE)),
                offset: None,
                cursor,
            };
            let page: Page<T> = self.get(&path, &paging).await?;
            limit =
                if page.next_cursor.is_some() { limit.saturating_sub(page.items.len()) } else { 0 };
            cursor = page.next_cursor;
            page.items.into_iter().try_for_each(&mut take)?;
        }
        Ok(())
    }

    /// A response that is read as it comes.
    pub async fn lines(&self, path: &str, query: &impl Serialize) -> Result<Lines, Error> {
        Ok(Lines {
            body: self.open(Method::GET, &with_query(path, query)?, Bytes::new()).await?,
            buffer: BytesMut::new(),
        })
    }

    /// One part of a path, from a name that a user gave.
    pub fn segment(name: &str) -> String {
        name.bytes()
            .map(|b| {
                if b.is_ascii_alphanumeric() || b"-_".contains(&b) {
                    char::from(b).into()
                } else {
                    format!("%{b:02X}")
                }
            })
            .collect()
    }

    async fn open(&self, method: Method, path: &str, body: Bytes) -> Result<Incoming, Error> {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        let mut request = request
            .header(header::CONTENT_TYPE, "application/json")
            .body(body)
            .map_err(unreadable)?;
        self.credential.add_to(request.headers_mut());
        let response = self.http.open(request, WAIT).await.map_err(Error::Unreachable)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        let body =
            transport::read_whole(response.into_body(), 1 << 20, WAIT).await.unwrap_or_default();
        // An error in another shape is from something in between, and says nothing of the request.
        let ErrorBody { error } = serde_json::from_slice(&body)
            .map_err(|_| Error::Unreachable(format!("HTTP {status}")))?;
        let lines: Vec<_> = error.message.lines().map(text::visible).collect();
        Err(Error::Refused { status, message: lines.join("\n") })
    }
}

pub struct Lines {
    body: Incoming,
    buffer: BytesMut,
}

impl Lines {
    /// Without its newline. Silence for `wait` is an error.
    pub async fn next(&mut self, wait: Duration) -> Result<Option<Bytes>, Error> {
        let mut searched = 0;
        loop {
            if let Some(end) =
                memchr::memchr(b'\n', self.buffer.get(searched..).unwrap_or_default())
            {
                return Ok(Some(
                    self.buffer.split_to(searched + end + 1).freeze().slice(..searched + end),
                ));
            }
            searched = self.buffer.len();
            if searched > 4 * MAX_RECORD_BYTES {
                return Err(unreadable("a line is too long"));
            }
            let frame = tokio::time::timeout(wait, self.body.frame())
                .await
                .map_err(|_| Error::Unreachable(format!("silent for {wait:?}")))?;
            let Some(frame) = frame else { return Ok(None) };
            let frame = frame.map_err(|error| Error::Unreachable(transport::root_cause(&error)))?;
            self.buffer.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}

fn with_query(path: &str, query: &impl Serialize) -> Result<String, Error> {
    Ok(match serde_urlencoded::to_string(query).map_err(unreadable)? {
        none if none.is_empty() => path.into(),
        query => format!("{path}{}{query}", if path.contains('?') { '&' } else { '?' }),
    })
}

fn unreadable(why: impl ToString) -> Error {
    Error::Unreadable(why.to_string())
}
