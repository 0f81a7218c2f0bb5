//! Who may talk to a listener.

use std::net::IpAddr;

use ferrule_engine::Digest;
use http::{
    HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header, uri::Authority,
};

use super::respond::{self, Body};
use crate::mcp::mirror;

pub(crate) struct Access {
    /// Hashes are compared, so the time that takes says nothing of the token.
    token: Option<Digest>,
    hosts: Vec<String>,
    origins: Vec<String>,
}

impl Access {
    pub(crate) fn new(token: Option<&str>, hosts: Vec<String>, origins: Vec<String>) -> Self {
        Self { token: token.map(|token| Digest::of(&[token.as_bytes()])), hosts, origins }
    }

    pub(super) fn refusal<B>(&self, request: &Request<B>) -> Option<Response<Body>> {
        let headers = request.headers();
        let single = [header::HOST, header::ORIGIN, header::AUTHORIZATION, mirror::SESSION];
        if let Some(name) =
            single.iter().find(|name| headers.get_all(*name).iter().nth(1).is_some())
        {
            return Some(respond::refusal(
                StatusCode::BAD_REQUEST,
                &format!("the {name} header is repeated"),
            ));
        }
        if !headers.get(header::HOST).is_some_and(|host| self.allows_host(host)) {
            return Some(respond::refusal(
                StatusCode::FORBIDDEN,
                "this Host is not allowed; add it with --allow-host",
            ));
        }
        if headers
            .get(header::ORIGIN)
            .is_some_and(|origin| !self.lists_origin(origin) && !is_local_origin(origin))
        {
            return Some(respond::refusal(
                StatusCode::FORBIDDEN,
                "this Origin is not allowed; add it with --allow-origin",
            ));
        }
        // A browser's preflight carries no credentials, and gets nothing but headers.
        if self.token.is_some()
            && !presented_tokens(headers).contains(&self.token)
            && request.method() != Method::OPTIONS
        {
            let mut refusal = respond::refusal(
                StatusCode::UNAUTHORIZED,
                "send the client token as `Authorization: Bearer`",
            );
            refusal
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            return Some(refusal);
        }
        None
    }

    /// Only an origin that was named may use the listener from a page's script.
    pub(super) fn cors_headers(&self, request: &HeaderMap) -> HeaderMap {
        let mut cors = HeaderMap::new();
        if let Some(origin) = request.get(header::ORIGIN).filter(|origin| self.lists_origin(origin))
        {
            cors.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            cors.insert(
                header::ACCESS_CONTROL_ALLOW_METHODS,
                HeaderValue::from_static("GET, POST, DELETE"),
            );
            cors.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, mirror::SESSION.into());
            let asked = request.get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
            cors.extend(asked.map(|asked| (header::ACCESS_CONTROL_ALLOW_HEADERS, asked)));
        }
        cors
    }

    /// DNS rebinding needs a name. Behind a token any address will do, since a pod's is not known.
    fn allows_host(&self, host: &HeaderValue) -> bool {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let named = |allowed: &String| {
                [authority.host(), authority.as_str()]
                    .iter()
                    .any(|host| allowed.eq_ignore_ascii_case(host))
            };
            is_local(&authority)
                || (self.token.is_some() && address(authority.host()).is_some())
                || self.hosts.iter().any(named)
        })
    }

    fn lists_origin(&self, origin: &HeaderValue) -> bool {
        self.origins.iter().any(|allowed| {
            allowed.trim_end_matches('/').as_bytes().eq_ignore_ascii_case(origin.as_bytes())
        })
    }
}

/// Anthropic's clients send their key in a header of its own.
fn presented_tokens(headers: &HeaderMap) -> [Option<Digest>; 2] {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let bearer = text("authorization")
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    [bearer.map(|(_, token)| token), text("x-api-key")]
        .map(|token| Some(Digest::of(&[token?.trim().as_bytes()])))
}

fn is_local_origin(origin: &HeaderValue) -> bool {
    Uri::try_from(origin.as_bytes())
        .is_ok_and(|origin| origin.scheme().is_some() && origin.authority().is_some_and(is_local))
}

fn is_local(authority: &Authority) -> bool {
    let host = authority.host();
    !authority.as_str().contains('@')
        && (host.eq_ignore_ascii_case("localhost")
            || address(host).is_some_and(|address| address.is_loopback()))
}

fn address(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}
