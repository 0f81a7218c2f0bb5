//! What a version holds, read from a draft and checked for its kind.

use ferrule_api::registry::{Agents, Draft, Kind, Policies, Workflows};
use ferrule_engine::{
    AgentSettings, DESCRIPTIVE_KEYS, Policy,
    document::Document,
    secrets::{self, Kinds},
    workflow::Workflow,
};
use serde_json::{Map, Value};

use crate::{
    catalog::{as_document, compile_json},
    error::{Error, Result},
};

/// In an agent, the name of a shared policy to use.
pub(super) const SHARED_POLICY: &str = "policy";
/// What an agent has beside its policy.
const AGENT_KEYS: [&str; 8] = [
    "name",
    "slug",
    "description",
    "system_prompt",
    "model_params",
    "provider",
    "max_iterations",
    SHARED_POLICY,
];
/// An agent's keys that also say what it may do, and so are added to a shared policy.
pub(super) const GRANTING_KEYS: [&str; 3] = ["default_model", "fallback_model", "delegates"];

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
        Some(document) if sort.is_agent() || sort.is_policy() => {
            let data = document
                .parse::<Map<String, Value>>()
                .and_then(|_| Policy::data(document))
                .map_err(|problem| explain(document, problem))?;
            data.as_object().cloned().unwrap_or_default()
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
    if sort.name == Workflows::NAME {
        return workflow(spec, document);
    }
    if !sort.is_agent() && !sort.is_policy() {
        return Ok(spec);
    }
    Policy::respell_manifest(&mut spec);
    if let Some(model) = spec.remove("model") {
        spec.insert("default_model".into(), model);
    }
    match (sort.is_agent() && spec.contains_key(SHARED_POLICY), &document) {
        (true, _) => {
            match spec.keys().find(|key| {
                !AGENT_KEYS
                    .iter()
                    .chain(&GRANTING_KEYS)
                    .chain(&DESCRIPTIVE_KEYS)
                    .any(|own| own == key)
                    && *key != "version"
            }) {
                Some(key) => Err(Error::bad_request(format!(
                    "this agent uses a shared policy, so `{key}` would have no effect; move it there"
                ))),
                None => serde_json::from_value::<AgentSettings>(spec.clone().into())
                    .map(|_| spec)
                    .map_err(Error::bad_request),
            }
        }
        (false, Some(document)) => {
            Policy::compile(document).map(|_| spec).map_err(|problem| explain(document, problem))
        }
        (false, None) => {
            let described = spec.iter().filter(|(key, _)| DESCRIPTIVE_KEYS.contains(&key.as_str()));
            let described = described.map(|(key, value)| (key.clone(), value.clone())).collect();
            serde_json::from_value::<AgentSettings>(described).map_err(Error::bad_request)?;
            compile_json(&spec).map(|_| spec)
        }
    }
}

fn workflow(mut spec: Map<String, Value>, source: Option<Document>) -> Result<Map<String, Value>> {
    if source.is_none() {
        let nested = spec.remove("definition");
        spec.extend(
            nested
                .and_then(|nested| serde_json::from_value::<Map<String, Value>>(nested).ok())
                .unwrap_or_default(),
        );
        spec.retain(|key, value| !(key == "version" && value.is_string()));
    }
    let document = source
        .map_or_else(|| as_document(&spec).map(|text| Document::decode(text.as_bytes())), Ok)?;
    Workflow::compile(&document)
        .map(|_| spec)
        .map_err(|problem| Error::bad_request(document.render(Workflows::NAME, &problem)))
}

/// Puts each list under its usual name. Otherwise a patch would add to a list that it means to replace.
pub(crate) fn gather_lists(spec: &mut Map<String, Value>) {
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
