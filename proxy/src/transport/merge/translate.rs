//! Requests and answers between a client and a member of different revisions.

use bytes::Bytes;
use ferrule_engine::json::{DEEPEST, Json, Strictness, quote};
use serde_json::{Value, json};

use crate::{
    mcp::{Field, Id, MODERN, Message, meta, method, write},
    transport::line::{self, Guest},
};

pub(super) const DEEP: Strictness = Strictness { max_depth: DEEPEST, ..Strictness::LENIENT };
/// The lists depend on the policy, which can change at any time.
const NOT_CACHED: &str = r#""ttlMs":0,"cacheScope":"private","#;
const COMPLETE: &str = r#""resultType":"complete","#;

/// Without tasks, which the merge does not offer.
pub(super) fn capabilities(declared: Option<Json<'_>>) -> Value {
    let mut all: serde_json::Map<String, Value> = declared
        .and_then(|declared| serde_json::from_str(declared.text()).ok())
        .unwrap_or_default();
    all.remove("tasks");
    all.get_mut("extensions")
        .and_then(Value::as_object_mut)
        .map(|extensions| extensions.remove(&format!("{}tasks", meta::PREFIX)));
    all.into()
}

/// `more` is further members, each with a comma after it.
pub(super) fn params(
    params: Json<'_>,
    more: &str,
    to_modern: bool,
    guest: Option<&Guest>,
) -> String {
    let (own, member) = (params.get("_meta").unwrap_or(Json::NULL), |key: &str, value: &str| {
        format!("{}:{value}", quote(key))
    });
    let is_replaced = |key: &str| {
        if to_modern {
            [meta::VERSION, meta::CAPABILITIES].contains(&key)
        } else {
            key.starts_with(meta::PREFIX)
        }
    };
    let mut about: Vec<String> = own
        .members()
        .filter(|(key, _)| !is_replaced(key))
        .map(|(key, value)| member(&key, value.text()))
        .collect();
    if to_modern {
        let declared = own.get(meta::CAPABILITIES).map(|declared| capabilities(Some(declared)));
        let declared =
            declared.or(guest.map(|guest| guest.capabilities.clone())).unwrap_or(json!({}));
        about.extend([
            member(meta::VERSION, &quote(MODERN)),
            member(meta::CAPABILITIES, &declared.to_string()),
        ]);
        about.extend(
            own.get(meta::CLIENT)
                .is_none()
                .then(|| member(meta::CLIENT, &line::client().to_string())),
        );
    }
    let is_dropped = |key: &str| {
        ["_meta", "task"].contains(&key)
            || (!more.is_empty() && ["requestState", "inputResponses"].contains(&key))
    };
    let rest: String = params
        .members()
        .filter(|(key, _)| !is_dropped(key))
        .map(|(key, value)| member(&key, value.text()) + ",")
        .collect();
    let about = if about.is_empty() {
        String::new()
    } else {
        format!(r#""_meta":{{{}}}"#, about.join(","))
    };
    object(&[&rest, more, &about])
}

/// A member's answer, under the client's id.
pub(super) fn answer(id: &Id, name: &str, answer: &Message<'_>, is_modern: bool) -> Bytes {
    let payload = answer.payload.unwrap_or(Json::NULL).text();
    match payload.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        _ if answer.is_error => write::error(id, payload),
        Some(members) if is_modern && answer.field(Field::ResultType).is_none() => {
            let lacks_cache_hints =
                name == method::READ_RESOURCE && answer.field(Field::CacheScope).is_none();
            write::result(
                id,
                &object(&[
                    COMPLETE,
                    if lacks_cache_hints { NOT_CACHED } else { "" },
                    members.trim(),
                ]),
            )
        }
        _ => write::result(id, payload),
    }
}

/// A result of the merge's own.
pub(super) fn cacheable(id: &Id, members: &str, is_modern: bool) -> Bytes {
    let about =
        format!(r#""_meta":{},"#, json!({format!("{}serverInfo", meta::PREFIX): line::client()}));
    write::result(
        id,
        &if is_modern {
            object(&[COMPLETE, NOT_CACHED, &about, members])
        } else {
            object(&[members])
        },
    )
}

fn object(parts: &[&str]) -> String {
    format!("{{{}}}", parts.concat().trim_end_matches(','))
}
