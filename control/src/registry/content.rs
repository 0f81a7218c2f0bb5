//! What a version holds, read from a draft and checked for its kind.

use ferrule_api::registry::{Agents, Draft, Kind, Policies};
use ferrule_engine::{
    Policy,
    document::Document,
    secrets::{self, Kinds},
};
use serde_json::{Map, Value};

use super::compile_json;
use crate::error::{Error, Result};

/// In an agent, the name of a shared policy to use.
pub(super) const SHARED_POLICY: &str = "policy";
/// What an agent has beside its policy.
pub(super) const AGENT_KEYS: [&str; 7] = [
    "name",
    "slug",
    "description",
    "system_prompt",
    "default_model",
    "model_params",
    SHARED_POLICY,
];

#[derive(Clone, Copy)]
pub(super) struct Sort {
    pub(super) name: &'static str,
    pub(super) prefixes: [&'static str; 2],
}

impl Sort {
    pub(super) fn of<K: Kind>() -> Self {
        Self { name: K::NAME, prefixes: K::PREFIXES }
    }

    pub(super) fn is_agent(self) -> bool {
        self.name == Agents::NAME
    }

    pub(super) fn is_policy(self) -> bool {
        self.name == Policies::NAME
    }
}

pub(super) fn read(sort: Sort, draft: &Draft) -> Result<Map<String, Value>> {
    let document = draft.source.as_ref().map(|source| Document::decode(source.as_bytes()));
    let explain =
        |document: &Document, problem| Error::bad_request(document.render(sort.name, &problem));
    let mut spec = match &document {
        Some(_) if !draft.spec.is_empty() => {
            return Err(Error::bad_request("give the content as `source` or as fields, not both"));
        }
        Some(document) => document.parse().map_err(|problem| explain(document, problem))?,
        None => draft.spec.clone(),
    };
    // Versions can never be removed, and every viewer can read them.
    if let Some(secret) = secrets::find(
        &draft.source.clone().unwrap_or(serde_json::to_string(&spec)?),
        Kinds::SURE_CREDENTIALS,
    )
    .first()
    {
        return Err(Error::bad_request(format!(
            "this holds a secret ({}); refer to it by a variable's name",
            secret.kind.name()
        )));
    }
    if !sort.is_agent() && !sort.is_policy() {
        return Ok(spec);
    }
    if let Some(model) = spec.remove("model") {
        spec.insert("default_model".into(), model);
    }
    match (sort.is_agent() && spec.contains_key(SHARED_POLICY), &document) {
        (true, _) => {
            match spec.keys().find(|key| !AGENT_KEYS.contains(&key.as_str()) && *key != "version") {
                Some(key) => Err(Error::bad_request(format!(
                    "this agent uses a shared policy, so `{key}` would have no effect; move it there"
                ))),
                None => Ok(spec),
            }
        }
        (false, Some(document)) => {
            Policy::compile(document).map(|_| spec).map_err(|problem| explain(document, problem))
        }
        (false, None) => compile_json(&spec).map(|_| spec),
    }
}

/// Puts each list under its usual name. Otherwise a patch would add to a list that it means to replace.
pub(super) fn gather_lists(spec: &mut Map<String, Value>) {
    const SPELLINGS: [[&str; 2]; 3] = [
        ["allowed_tools", "allowed"],
        ["approval_required", "approval_required_tools"],
        ["denied_tools", "denied"],
    ];
    for [usual, other] in SPELLINGS {
        let mut lists: Vec<Value> =
            [usual, other].iter().filter_map(|name| spec.remove(*name)).collect();
        if let Some(nested) = spec.get_mut("allowlist").and_then(Value::as_object_mut) {
            lists.extend([usual, other].iter().filter_map(|name| nested.remove(*name)));
        }
        let joined = lists.into_iter().reduce(|first, second| match (first, second) {
            (Value::Array(first), Value::Array(second)) => [first, second].concat().into(),
            (Value::Array(_), odd) | (odd, _) => odd,
        });
        spec.extend(joined.map(|joined| (usual.into(), joined)));
    }
    spec.retain(|key, value| {
        key != "allowlist" || value.as_object().is_none_or(|rest| !rest.is_empty())
    });
}
