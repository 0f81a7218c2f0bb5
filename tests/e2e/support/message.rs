//! JSON-RPC messages as text, since the tests are about their exact bytes.

use std::collections::HashMap;
use std::fmt::Display;

use serde_json::Value;
use serde_json::value::RawValue;

use super::Route;

impl Route {
    /// `params` and `meta` are members without the braces; a modern request gains its envelope.
    pub(crate) fn params(self, params: &str, meta: &str) -> String {
        let envelope = concat!(
            r#""io.modelcontextprotocol/protocolVersion":"2026-07-28","#,
            r#""io.modelcontextprotocol/clientCapabilities":{}"#
        );
        let meta = join(meta, if self.is_modern() { envelope } else { "" });
        let meta = if meta.is_empty() { meta } else { format!(r#""_meta":{{{meta}}}"#) };
        format!("{{{}}}", join(params, &meta))
    }

    pub(crate) fn request(self, id: impl Display, method: &str, params: &str) -> String {
        request(id, method, &self.params(params, ""))
    }

    pub(crate) fn call(self, id: impl Display, tool: &str, arguments: &str) -> String {
        self.request(id, "tools/call", &format!(r#""name":"{tool}","arguments":{arguments}"#))
    }

    pub(crate) fn call_with_progress(self, id: impl Display, token: &str) -> String {
        let meta = format!(r#""progressToken":{token}"#);
        request(id, "tools/call", &self.params(r#""name":"echo","arguments":{}"#, &meta))
    }
}

fn join(first: &str, second: &str) -> String {
    let comma = if first.is_empty() || second.is_empty() { "" } else { "," };
    format!("{first}{comma}{second}")
}

pub(crate) fn request(id: impl Display, method: &str, params: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":{id},"method":"{method}","params":{params}}}"#)
}

pub(crate) fn notification(method: &str, params: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","method":"{method}","params":{params}}}"#)
}

pub(crate) fn response(id: impl Display, result: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":{id},"result":{result}}}"#)
}

pub(crate) fn text_response(id: impl Display, text: &str) -> String {
    let content = format!(r#"[{{"type":"text","text":"{text}"}}]"#);
    response(id, &format!(r#"{{"resultType":"complete","content":{content}}}"#))
}

pub(crate) fn progress(token: &str, step: u32) -> String {
    let params = format!(r#"{{"progressToken":{token},"progress":{step}}}"#);
    notification("notifications/progress", &params)
}

pub(crate) fn cancellation(id: impl Display) -> String {
    notification("notifications/cancelled", &format!(r#"{{"requestId":{id}}}"#))
}

#[track_caller]
pub(crate) fn parse(message: &str) -> Value {
    match serde_json::from_str(message) {
        Ok(value) => value,
        Err(error) => panic!("{error} in {message:.500}"),
    }
}

/// The value at a path of keys, as it is spelled in the message.
pub(crate) fn raw<'a>(message: &'a str, path: &[&str]) -> Option<&'a str> {
    path.iter().try_fold(message, |object, key| {
        let members: HashMap<String, &RawValue> = serde_json::from_str(object).ok()?;
        members.get(*key).map(|value| value.get())
    })
}

pub(crate) fn string(message: &str, path: &[&str]) -> Option<String> {
    serde_json::from_str(raw(message, path)?).ok()
}

/// `message` with the value at `path` taken from `other`, and no other byte changed.
pub(crate) fn transplant(message: &str, path: &[&str], other: &str) -> String {
    let mut changed = message.to_owned();
    if let (Some(old), Some(new)) = (raw(message, path), raw(other, path)) {
        let start = old.as_ptr().addr() - message.as_ptr().addr();
        changed.replace_range(start..start + old.len(), new);
    }
    changed
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub(crate) fn assert_same(got: &str, expected: &str) {
    assert!(got == expected, "\n     got: {got:.700}\nexpected: {expected:.700}");
}

/// Checks that `answer` is a JSON-RPC error for `id`, and returns its message.
#[track_caller]
pub(crate) fn error_for(id: impl Display, answer: &str) -> String {
    assert_eq!(raw(answer, &["id"]), Some(&*id.to_string()), "in {answer:.500}");
    string(answer, &["error", "message"]).unwrap_or_else(|| panic!("not an error: {answer:.500}"))
}

/// Checks that `answer` is the proxy's refusal of call `id`, and returns its reason code.
#[track_caller]
pub(crate) fn refusal_of(id: impl Display, answer: &str) -> String {
    assert_eq!(raw(answer, &["id"]), Some(&*id.to_string()), "in {answer:.500}");
    assert_eq!(raw(answer, &["result", "isError"]), Some("true"), "in {answer:.500}");
    string(answer, &["result", "_meta", "dev.ferrule/decision", "reason_code"])
        .unwrap_or_else(|| panic!("no decision in {answer:.500}"))
}

/// The decision in a refusal, whether that is a tool's result or an error.
#[track_caller]
pub(crate) fn decision_in(answer: &str) -> Value {
    let key = "dev.ferrule/decision";
    let decision = raw(answer, &["result", "_meta", key]).or(raw(answer, &["error", "data", key]));
    parse(decision.unwrap_or_else(|| panic!("no decision in {answer:.500}")))
}
