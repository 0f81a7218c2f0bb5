//! The few messages that the proxy writes itself.

use std::borrow::Cow;

use bytes::Bytes;
use ferrule_engine::{
    Decision,
    json::{Json, quote},
};
use serde_json::json;

use super::{Id, method};

const REFUSED: i64 = -31000;

pub(crate) fn request(id: &Id, method: &str, params: &str) -> Bytes {
    let id = id.to_json();
    format!(r#"{{"jsonrpc":"2.0","id":{id},"method":"{method}","params":{params}}}"#).into()
}

pub(crate) fn notification(method: &str, params: &str) -> Bytes {
    format!(r#"{{"jsonrpc":"2.0","method":"{method}","params":{params}}}"#).into()
}

pub(crate) fn cancellation(id: &Id, reason: &str) -> Bytes {
    let params = format!(r#"{{"requestId":{},"reason":{}}}"#, id.to_json(), quote(reason));
    notification(method::CANCELLED, &params)
}

pub(crate) fn result(id: &Id, result: &(impl std::fmt::Display + ?Sized)) -> Bytes {
    format!(r#"{{"jsonrpc":"2.0","id":{},"result":{result}}}"#, id.to_json()).into()
}

pub(crate) fn error(id: &Id, error: &(impl std::fmt::Display + ?Sized)) -> Bytes {
    format!(r#"{{"jsonrpc":"2.0","id":{},"error":{error}}}"#, id.to_json()).into()
}

/// `tools` is an array.
pub(crate) fn tool_list(id: &Id, tools: &[u8]) -> Bytes {
    let start = format!(r#"{{"jsonrpc":"2.0","id":{},"result":{{"tools":"#, id.to_json());
    [start.as_bytes(), tools, b"}}"].concat().into()
}

pub(crate) fn no_such_method(id: &Id) -> Bytes {
    let (id, code) = (id.to_json(), method::NOT_FOUND);
    format!(
        r#"{{"jsonrpc":"2.0","id":{id},"error":{{"code":{code},"message":"Method not found"}}}}"#
    )
    .into()
}

/// A tool call is refused with a result, not an error, so that the model reads it and adapts.
pub(crate) fn refusal(id: &Id, is_tool_call: bool, decision: &Decision, modern: bool) -> Bytes {
    let about = json!({"dev.ferrule/decision": decision});
    if !is_tool_call {
        return error(id, &json!({"code": REFUSED, "message": decision.message, "data": about}));
    }
    let mut refusal = json!({"content": [{"type": "text", "text": decision.message}], "isError": true, "_meta": about});
    if let Some(refusal) = refusal.as_object_mut().filter(|_| modern) {
        refusal.insert("resultType".into(), "complete".into());
    }
    result(id, &refusal)
}

pub(crate) fn object<'a>(members: impl Iterator<Item = (Cow<'a, str>, Json<'a>)>) -> String {
    let members: Vec<String> =
        members.map(|(key, value)| format!("{}:{}", quote(&key), value.text())).collect();
    format!("{{{}}}", members.join(","))
}

/// A request with these strings in the `_meta` of its params, and every other byte as it was.
pub(crate) fn with_meta(request: Json<'_>, strings: &[(&str, &str)]) -> Option<Vec<u8>> {
    let (params, added) = (
        request.get("params")?,
        strings.iter().map(|(key, text)| format!("{}:{}", quote(key), quote(text))),
    );
    let meta = params.get("_meta");
    let kept = meta
        .into_iter()
        .flat_map(Json::members)
        .filter(|(key, _)| !strings.iter().any(|(own, _)| own == key));
    let members = kept
        .map(|(key, value)| format!("{}:{}", quote(&key), value.text()))
        .chain(added)
        .collect::<Vec<_>>()
        .join(",");
    let edit = match meta {
        Some(meta) => (meta, format!("{{{members}}}")),
        None => {
            (params, format!(r#"{},"_meta":{{{members}}}}}"#, params.text().strip_suffix('}')?))
        }
    };
    Some(ferrule_engine::json::splice(request.text().as_bytes(), &[edit]))
}

pub(crate) fn array<T: AsRef<[u8]>>(items: &[T]) -> Bytes {
    let items: Vec<&[u8]> = items.iter().map(AsRef::as_ref).collect();
    [b"[", items.join(&b',').as_slice(), b"]"].concat().into()
}

/// One array of all the messages in `frames`, which may be arrays themselves.
pub(crate) fn joined(frames: &[Bytes]) -> Bytes {
    fn contents(frame: &Bytes) -> &[u8] {
        let inside = frame.trim_ascii().strip_prefix(b"[").and_then(|rest| rest.strip_suffix(b"]"));
        inside.unwrap_or(frame)
    }
    array(&frames.iter().map(contents).collect::<Vec<_>>())
}
