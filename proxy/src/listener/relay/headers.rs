//! Which headers cross the proxy.

use http::{HeaderMap, HeaderName};

/// The client's token and cookies are not for the server, and a compressed answer could not be read.
pub(super) fn forwarded(client_headers: &HeaderMap) -> HeaderMap {
    let mut forwarded = HeaderMap::with_capacity(client_headers.len() + 2);
    for (name, value) in client_headers {
        let withheld = matches!(
            name.as_str(),
            "host" | "authorization" | "cookie" | "origin" | "accept-encoding" | "expect"
        );
        // CGI-style servers read `mcp_name` as `mcp-name`, which would get round the check.
        let disguised = name.as_str().starts_with("mcp")
            && name.as_str().bytes().take("mcp-param-".len()).any(|b| b == b'_');
        if !(withheld || disguised || is_per_hop(name)) {
            forwarded.append(name, value.clone());
        }
    }
    forwarded
}

pub(super) fn is_per_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
            | "content-length"
            | "alt-svc"
    ) || name.as_str().starts_with("proxy-")
}

pub(super) fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    while let Some(name) = headers.keys().find(|name| unwanted(name)).cloned() {
        headers.remove(name);
    }
}
