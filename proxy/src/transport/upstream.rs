//! The HTTP client for a server: pooled connections, TLS, and reading what comes back.

use std::{path::Path, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, timeout};

use super::{
    Received,
    oauth::{Grant, Tokens},
    pool::{Pool, root_cause},
    sse,
};
use crate::{
    gate::Cleared,
    mcp::{Fault, Skim, Skimmer},
};

pub(crate) const JSON: &str = "application/json";
pub(crate) const EVENT_STREAM: &str = "text/event-stream";

/// How long the rest of an oversized body is read, and how long it may pause.
const SKIM_TIME: Duration = Duration::from_secs(5);
const SKIM_SILENCE: Duration = Duration::from_secs(1);
const MAX_REDIRECTS: usize = 3;

pub(crate) struct Upstream {
    pub(crate) url: Uri,
    pool: Pool,
    /// `Host`, and credentials, which the client never sees.
    own_headers: HeaderMap,
    tokens: Option<Tokens>,
}

impl Upstream {
    pub(crate) fn new(
        url: Uri,
        ca_file: Option<&Path>,
        mut own_headers: HeaderMap,
    ) -> Result<Self, String> {
        let connector = ferrule_api::http::connector(url.scheme_str() == Some("https"), ca_file)?;
        let host = url.authority().and_then(|authority| authority.as_str().parse().ok());
        own_headers.entry(header::HOST).or_insert(host.ok_or("--upstream names no host")?);
        Ok(Self { pool: Pool::new(url.clone(), connector), url, own_headers, tokens: None })
    }

    /// An MCP server's. Unless it is given an `Authorization` header, it gets tokens.
    pub(crate) fn of_server(
        home: &crate::Home,
        url: Uri,
        ca_file: Option<&Path>,
        headers: HeaderMap,
        client: Option<Grant>,
    ) -> Result<Self, String> {
        let tokens = match (headers.contains_key(header::AUTHORIZATION), client) {
            (true, Some(_)) => {
                return Err(
                    "give either an Authorization header or an OAuth client, not both".into()
                );
            }
            (true, None) => None,
            (false, client) => Some(Tokens::new(home, &url, client, ca_file)?),
        };
        Ok(Self { tokens, ..Self::new(url, ca_file, headers)? })
    }

    /// `headers` is called again for a redirect, so that the usual request copies none.
    pub(crate) fn post<'a>(
        &'a self,
        url: &'a Uri,
        headers: impl Fn() -> HeaderMap + 'a,
        frame: &Cleared,
    ) -> impl Future<Output = Result<Response<Incoming>, Fault>> {
        let traceparent = frame.traceparent.clone();
        let traced = move || {
            let mut headers = headers();
            traceparent.iter().for_each(|parent| {
                _ = headers.insert(ferrule_api::telemetry::TRACEPARENT, parent.clone())
            });
            headers
        };
        self.send(Method::POST, url, traced, frame.bytes())
    }

    /// A GET or DELETE. Neither has a body, so neither can carry a call.
    pub(crate) async fn bodiless(
        &self,
        method: Method,
        headers: HeaderMap,
    ) -> Result<Response<Incoming>, Fault> {
        self.send(method, &self.url, || headers.clone(), Bytes::new()).await
    }

    /// The URL that `reference` names, if it is on the server's own origin. Credentials go with
    /// every request, so no other origin is ever contacted.
    pub(crate) fn same_origin(&self, reference: &[u8]) -> Option<Uri> {
        let base = url::Url::parse(&self.url.to_string()).ok()?;
        let target = base.join(str::from_utf8(reference).ok()?).ok()?;
        (target.origin() == base.origin()).then(|| target.as_str().parse().ok())?
    }

    /// Redirects are followed here. A client that followed one would be past the proxy.
    async fn send(
        &self,
        method: Method,
        url: &Uri,
        headers: impl Fn() -> HeaderMap,
        body: Bytes,
    ) -> Result<Response<Incoming>, Fault> {
        let mut path = url.path_and_query().cloned();
        let (mut token, mut may_renew) = (None, true);
        if let Some(tokens) = &self.tokens {
            token = tokens.header(None).await?;
        }
        let mut redirects = 0;
        while redirects <= MAX_REDIRECTS {
            let mut request = Request::new(Full::new(body.clone()));
            *request.method_mut() = method.clone();
            *request.uri_mut() = path.clone().map(Uri::from).unwrap_or_default();
            *request.headers_mut() = headers();
            for (name, value) in &self.own_headers {
                request.headers_mut().insert(name, value.clone());
            }
            request.headers_mut().extend(token.clone().map(|token| (header::AUTHORIZATION, token)));
            let response = self.pool.send(request).await?;
            let status = response.status();
            // A request that is turned away at the door has not run.
            if status == StatusCode::UNAUTHORIZED
                && let Some(tokens) = &self.tokens
                && std::mem::take(&mut may_renew)
            {
                let renewed = Box::pin(tokens.header(Some(token.as_ref()))).await?;
                if std::mem::replace(&mut token, renewed) != token {
                    continue;
                }
            }
            redirects += 1;
            if !status.is_redirection() {
                return Ok(response);
            }
            let keeps_method =
                matches!(status, StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT);
            let location = response
                .headers()
                .get(header::LOCATION)
                .filter(|_| keeps_method || method == Method::GET);
            let url = location.and_then(|location| self.same_origin(location.as_bytes())).ok_or_else(|| {
                Fault::lost(format!("the server redirects ({status}) where Ferrule does not follow; give --upstream the final URL"))
            })?;
            path = url.path_and_query().cloned();
        }
        Err(Fault::unreachable(format!("it redirects more than {MAX_REDIRECTS} times")))
    }
}

pub(crate) fn add_post_headers(headers: &mut HeaderMap) {
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(JSON));
    headers.insert(header::ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
}

pub(crate) fn has_type(headers: &HeaderMap, media_type: &str) -> bool {
    let value = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    value
        .and_then(|value| value.split(';').next())
        .is_some_and(|essence| essence.trim().eq_ignore_ascii_case(media_type))
}

pub(crate) async fn read_body(mut body: Incoming, limit: usize) -> Result<Received, String> {
    let declared =
        body.size_hint().exact().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
    let mut whole = Vec::new();
    while declared.unwrap_or_default().max(whole.len()) <= limit {
        match next_chunk(&mut body).await? {
            None => return Ok(Received::Frame(whole.into())),
            Some(chunk) if whole.is_empty() && declared == Some(chunk.len()) => {
                return Ok(Received::Frame(chunk));
            }
            Some(chunk) => {
                whole.reserve(declared.unwrap_or_default().saturating_sub(whole.len()));
                whole.extend_from_slice(&chunk);
            }
        }
    }
    Ok(Received::Oversize(skim_rest(whole, body).await))
}

/// Reads on for the id, which may come last, and so that a sender still writing can be answered.
async fn skim_rest(start: Vec<u8>, mut body: Incoming) -> Skim {
    let mut skimmer = Skimmer::default();
    skimmer.feed(&start);
    drop(start);
    let give_up = Instant::now() + SKIM_TIME;
    while Instant::now() < give_up
        && let Ok(Ok(Some(chunk))) = timeout(SKIM_SILENCE, next_chunk(&mut body)).await
    {
        skimmer.feed(&chunk);
    }
    skimmer.finish()
}

async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, String> {
    let frame = body.frame().await.transpose().map_err(|error| root_cause(&error))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

pub(crate) struct Events {
    body: Incoming,
    parser: sse::Parser,
}

impl Events {
    pub(crate) fn new(body: Incoming, limit: usize) -> Self {
        Self { body, parser: sse::Parser::new(limit) }
    }

    /// `None` once the stream has ended, cleanly or not.
    pub(crate) async fn next(&mut self) -> Option<sse::Event> {
        loop {
            if let Some(event) = self.parser.next() {
                return Some(event);
            }
            self.parser.push(&next_chunk(&mut self.body).await.ok()??);
        }
    }
}

/// Not for a parser of arguments, whose errors would print a key that the URL holds.
pub(crate) fn url(source: &str, text: &str) -> Result<http::Uri, String> {
    let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url =
        url.ok_or_else(|| format!("{source} needs a URL that starts with http:// or https://"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(format!(
            "{source} holds a user name or password; send those in a header, as with --header-env or --header-file"
        ));
    }
    url.as_str().parse().map_err(|error| format!("{source} is not a usable URL: {error}"))
}

pub(crate) fn secret_header(
    name: http::HeaderName,
    value: &str,
) -> Result<(http::HeaderName, http::HeaderValue), String> {
    let mut value = http::HeaderValue::try_from(value.trim())
        .map_err(|_| format!("the value for the {name} header must be one line of text"))?;
    value.set_sensitive(true);
    Ok((name, value))
}
