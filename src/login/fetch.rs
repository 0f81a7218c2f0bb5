//! The OAuth library's requests, through Ferrule's own HTTP client.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use ferrule_api::http::{Http, read_whole};
use ferrule_proxy::Grant;
use http::{Request, Response, header};
use rmcp::transport::auth::{OAuthHttpClient, OAuthHttpClientFuture, OAuthHttpRequest};

const WAIT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// It follows no redirect.
pub(super) struct Fetch {
    http: Http,
    grant: Mutex<Option<Grant>>,
}

impl Fetch {
    pub(super) fn new() -> Result<Self, String> {
        Ok(Self { http: Http::new(true)?, grant: Mutex::default() })
    }

    /// How the code was exchanged, which is how a proxy is to renew the tokens. The library keeps
    /// the client that it registered to itself.
    pub(super) fn grant(&self) -> Option<Grant> {
        self.grant.lock().ok()?.take()
    }
}

impl OAuthHttpClient for Fetch {
    fn execute(&self, asked: OAuthHttpRequest) -> OAuthHttpClientFuture<'_> {
        Box::pin(async move {
            ferrule_proxy::check_endpoint(&asked.request.uri().to_string())?;
            if let (Some(grant), Ok(mut kept)) = (grant_in(&asked.request), self.grant.lock()) {
                *kept = Some(grant);
            }
            let (head, body) =
                self.http.open(asked.request.map(Into::into), WAIT).await?.into_parts();
            // The first request is to the server itself, whose stream never ends.
            let is_stream = head
                .headers
                .get(header::CONTENT_TYPE)
                .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
            let body = if is_stream {
                Vec::new()
            } else {
                read_whole(body, MAX_ANSWER_BYTES, WAIT).await?.into()
            };
            Ok(Response::from_parts(head, body))
        })
    }
}

fn grant_in(request: &Request<Vec<u8>>) -> Option<Grant> {
    let mut form: HashMap<String, String> =
        url::form_urlencoded::parse(request.body()).into_owned().collect();
    form.get("grant_type")?;
    let basic = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| BASE64_STANDARD.decode(value.as_bytes().strip_prefix(b"Basic ")?).ok());
    // Each half is form-encoded, so with `=` for the colon they are a form's pair.
    let basic = basic.and_then(|pair| {
        url::form_urlencoded::parse(String::from_utf8_lossy(&pair).replacen(':', "=", 1).as_bytes())
            .into_owned()
            .next()
    });
    let mut grant = Grant::default();
    (grant.token_url, grant.resource, grant.posts_secret) =
        (request.uri().to_string(), form.remove("resource"), basic.is_none());
    (grant.client_id, grant.client_secret) = basic
        .map(|(id, secret)| (id, Some(secret)))
        .or_else(|| Some((form.remove("client_id")?, form.remove("client_secret"))))?;
    Some(grant)
}
