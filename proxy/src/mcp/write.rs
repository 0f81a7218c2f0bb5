//! The few messages that the proxy writes itself.

use bytes::Bytes;
use ferrule_engine::{Decision, json::quote};
use serde_json::json;

use super::{Id, method};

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

/// A refusal is a tool result, not a protocol error, so that the model reads it and adapts.
pub(crate) fn refused_call(id: &Id, decision: &Decision, modern: bool) -> Bytes {
    let mut result = json!({
        "content": [{"type": "text", "text": decision.message}],
        "isError": true,
        "_meta": {"dev.ferrule/decision": decision},
    });
    if let Some(result) = result.as_object_mut().filter(|_| modern) {
        result.insert("resultType".into(), "complete".into());
    }
    format!(r#"{{"jsonrpc":"2.0","id":{},"result":{result}}}"#, id.to_json()).into()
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
