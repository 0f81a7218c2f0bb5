//! The HTTP headers that repeat parts of a request's body. Decisions are made on the body, so a
//! header that says something else would let a server or router act on an undecided call.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use ferrule_engine::json::{Json, Kind};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Fault, FaultKind, Field, Message, meta};

pub(crate) const METHOD: HeaderName = HeaderName::from_static("mcp-method");
pub(crate) const NAME: HeaderName = HeaderName::from_static("mcp-name");
pub(crate) const VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
pub(crate) const SESSION: HeaderName = HeaderName::from_static("mcp-session-id");
const FIRST_MODERN: &[u8] = b"2026-07-28";
const PARAM_PREFIX: &str = "mcp-param-";
const MAX_BINDINGS: usize = 64;
const MAX_BINDING_DEPTH: usize = 8;

/// An argument that a tool's schema marks with `x-mcp-header`.
#[derive(Debug)]
pub(crate) struct Binding {
    header: HeaderName,
    path: Vec<String>,
}

pub(crate) fn bindings(schema: Json<'_>) -> Vec<Binding> {
    fn collect(schema: Json<'_>, path: &mut Vec<String>, found: &mut Vec<Binding>) {
        let name = schema.get("x-mcp-header").and_then(Json::as_str).filter(|_| !path.is_empty());
        let header = name.and_then(|name| format!("{PARAM_PREFIX}{name}").parse().ok());
        found.extend(header.map(|header| Binding { header, path: path.clone() }));
        for (name, property) in schema.get("properties").into_iter().flat_map(Json::members) {
            if path.len() < MAX_BINDING_DEPTH && found.len() < MAX_BINDINGS {
                path.push(name.into_owned());
                collect(property, path, found);
                path.pop();
            }
        }
    }
    let mut found = Vec::new();
    collect(schema, &mut Vec::new(), &mut found);
    found
}

pub(crate) fn has_params(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| name.as_str().starts_with(PARAM_PREFIX))
}

/// Refuses headers that disagree with the message and, if `required`, missing ones too.
pub(crate) fn check_standard(
    headers: &HeaderMap,
    message: &Message<'_>,
    required: bool,
) -> Result<(), Fault> {
    let revision = message.revision();
    let announces_modern =
        headers.get(VERSION).is_some_and(|version| version.as_bytes() >= FIRST_MODERN);
    if required && announces_modern && revision.is_none() && message.request_id().is_some() {
        let why =
            format!("under this protocol version `params._meta` must hold `{}`", meta::VERSION);
        return Err(Fault { kind: FaultKind::InvalidParams, ..Fault::invalid(why) });
    }
    let required = required && revision.is_some() && message.request_id().is_some();
    if let Some(revision) = revision {
        compare(headers, &VERSION, required, |header| header == revision)?;
    }
    compare(headers, &METHOD, required, |header| message.is(header))?;
    match message.subject() {
        Some(subject) => compare(headers, &NAME, required, |header| {
            decode(header).is_some_and(|name| name == subject)
        }),
        None => Ok(()),
    }
}

pub(crate) fn check_params(
    headers: &HeaderMap,
    message: &Message<'_>,
    bindings: &[Binding],
    required: bool,
) -> Result<(), Fault> {
    bindings.iter().try_for_each(|binding| {
        let value = binding.value(message);
        let required = required && value.is_some() && message.revision().is_some();
        compare(headers, &binding.header, required, |header| {
            let (Some(header), Some(value)) = (decode(header), value) else { return false };
            let whole = |number: &str| {
                number
                    .contains('.')
                    .then(|| number.trim_end_matches('0').trim_end_matches('.').to_owned())
            };
            let same_number = || {
                whole(&header).as_deref().unwrap_or(&header)
                    == whole(value.text()).as_deref().unwrap_or(value.text())
            };
            header == plain(value) || (value.kind() == Kind::Number && same_number())
        })
    })
}

/// The headers that a client on HTTP would have sent with this message.
pub(crate) fn derive(message: &Message<'_>, bindings: &[Binding]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    let Some(revision) = message.revision() else { return headers };
    let standard =
        [(VERSION, Some(revision)), (METHOD, message.method.clone()), (NAME, message.subject())];
    let params =
        bindings.iter().map(|binding| (binding.header.clone(), binding.value(message).map(plain)));
    for (name, value) in standard.into_iter().chain(params) {
        headers.extend(value.and_then(|value| Some((name, encode(&value)?))));
    }
    headers
}

impl Binding {
    fn value<'a>(&self, message: &Message<'a>) -> Option<Json<'a>> {
        let value = self
            .path
            .iter()
            .try_fold(message.field(Field::Arguments)?, |value, key| value.get(key))?;
        matches!(value.kind(), Kind::String | Kind::Number | Kind::Bool).then_some(value)
    }
}

fn compare(
    headers: &HeaderMap,
    name: &HeaderName,
    required: bool,
    agrees: impl Fn(&str) -> bool,
) -> Result<(), Fault> {
    let mut values = headers.get_all(name).iter();
    let problem = match (values.next(), values.next()) {
        (None, _) if required => "is missing",
        (Some(_), Some(_)) => "is repeated",
        (Some(value), _) if !value.to_str().is_ok_and(agrees) => "does not match the body",
        _ => return Ok(()),
    };
    Err(Fault::new(FaultKind::HeaderMismatch, format!("Header mismatch: {name} {problem}.")))
}

fn plain(value: Json<'_>) -> Cow<'_, str> {
    value.as_str().unwrap_or(value.text().into())
}

fn wrapped(value: &str) -> Option<&str> {
    value.strip_prefix("=?base64?")?.strip_suffix("?=")
}

fn decode(value: &str) -> Option<Cow<'_, str>> {
    match wrapped(value) {
        Some(encoded) => {
            String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok().map(Cow::Owned)
        }
        None => Some(value.into()),
    }
}

fn encode(value: &str) -> Option<HeaderValue> {
    let printable = value.bytes().all(|b| (b' '..=b'~').contains(&b));
    if printable && value.trim() == value && wrapped(value).is_none() {
        return value.parse().ok();
    }
    format!("=?base64?{}?=", BASE64_STANDARD.encode(value)).parse().ok()
}
