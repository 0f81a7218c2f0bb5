//! Signing what an agent's proxies are to enforce.

use ferrule_api::{
    registry::{Entry, Kind, Policies},
    sidecar::Bundle,
};
use ferrule_engine::{Policy, document::Document};
use serde_json::{Map, Value};

use super::{
    content::{GRANTING_KEYS, SHARED_POLICY},
    entries, entry,
};
use crate::{
    definitions,
    error::{Error, Result},
    store::{On, Stored, Tx, sql},
    tenants::Keys,
};

/// Every agent's, or that of each which uses a shared policy.
pub(crate) async fn publish_all(tx: &mut Tx, policy_id: Option<&str>) -> Result<()> {
    let agents = sql!("SELECT id AS value FROM agents WHERE tenant_id = ?", tx.tenant_id)
        .and("policy_id = ?", policy_id);
    for agent_id in agents.values::<String>(&mut *tx).await? {
        publish(tx, &agent_id).await?;
    }
    Ok(())
}

/// A policy that does not compile fails the whole change, so no proxy is sent one.
pub(crate) async fn publish(tx: &mut Tx, agent_id: &str) -> Result<()> {
    let (tenant_id, agent) = (tx.tenant_id.clone(), entry(&mut *tx, agent_id).await?);
    let shared = shared_policy(&mut *tx, &tenant_id, &agent.spec).await?;
    let overrides = airlock_overrides(&mut *tx, &tenant_id).await?;
    let (policy, text) =
        compose(&agent.spec, shared.as_ref().map(|shared| &shared.spec), overrides)?;
    sql!("INSERT INTO sent_policies (tenant_id, hash, source) VALUES (?, ?, ?) ON CONFLICT DO NOTHING", tenant_id, policy.hash(), text).run(&mut *tx).await?;
    let generation = agent.generation.unwrap_or_default() + 1;
    let paused = agent.paused.unwrap_or_default();
    let bundle = Bundle {
        tenant_id: tenant_id.clone(),
        agent_id: agent.id,
        agent: agent.name,
        generation,
        paused,
        policy: text,
        accepted_definitions: definitions::accepted_for(tx, agent_id).await?,
    };
    let signed = Keys::of(&mut *tx, &tenant_id).await?.signer.sign(&bundle)?;
    sql!(
        "UPDATE agents SET generation = ?, bundle_json = ?, limits_json = ?, timezone = ?, policy_id = ? WHERE id = ?",
        generation, Stored(signed), Stored(policy.limits()), policy.timezone(), shared.map(|policy| policy.id), agent_id,
    )
    .run(&mut *tx)
    .await?;
    let delegates = sql!(
        "SELECT DISTINCT j.agent_id AS value FROM run_bounds b JOIN jobs j ON j.run_id = b.run_id WHERE b.agent_id = ? AND j.state = 'held'",
        agent_id
    );
    for delegate in delegates.values::<String>(&mut *tx).await? {
        wake_proxies(tx, &delegate).await?;
    }
    wake_proxies(tx, agent_id).await
}

pub(super) async fn shared_policy<'a>(
    on: impl Into<On<'a>>,
    tenant_id: &str,
    agent: &Value,
) -> Result<Option<Entry>> {
    let Some(name) = agent.get(SHARED_POLICY) else { return Ok(None) };
    let given = name.as_str().unwrap_or_default();
    let found = entries().then(sql!(
        "WHERE e.tenant_id = ? AND e.kind = ? AND (e.id = ? OR e.name = ?)",
        tenant_id,
        Policies::NAME,
        given,
        given
    ));
    found
        .optional(on)
        .await?
        .map(Some)
        .ok_or_else(|| Error::bad_request(format!("there is no policy {name}; apply that first")))
}

pub(super) async fn airlock_overrides<'a>(
    on: impl Into<On<'a>>,
    tenant_id: &str,
) -> Result<Map<String, Value>> {
    Ok(sql!("SELECT airlock_json AS value_json FROM tenants WHERE id = ?", tenant_id)
        .value(on)
        .await?
        .unwrap_or_default())
}

/// What an agent's proxies enforce, and its text.
pub(super) fn compose(
    agent: &Value,
    shared: Option<&Value>,
    overrides: Map<String, Value>,
) -> Result<(Policy, String)> {
    let mut spec = shared.unwrap_or(agent).as_object().cloned().unwrap_or_default();
    spec.extend(
        GRANTING_KEYS.iter().filter_map(|key| Some((key.to_string(), agent.get(key)?.clone()))),
    );
    merge(
        &mut spec,
        (!overrides.is_empty()).then(|| ("airlock".into(), overrides.into())).into_iter().collect(),
    );
    compile_json(&spec)
}

pub(crate) async fn wake_proxies(tx: &mut Tx, agent_id: &str) -> Result<()> {
    tx.announce(agent_id);
    sql!("UPDATE agents SET revision = revision + 1 WHERE id = ?", agent_id).run(tx).await.map(drop)
}

/// The policy, and the text that it was compiled from.
pub(crate) fn compile_json(spec: &Map<String, Value>) -> Result<(Policy, String)> {
    let mut spec = spec.clone();
    // These describe an agent, and are no part of its policy.
    spec.retain(|key, value| {
        !(key == "model_params"
            || key == "slug"
            || key == "service_accounts"
            || (key == "version" && value.is_string()))
    });
    let text = as_document(&spec)?;
    let document = Document::decode(text.as_bytes());
    let policy = Policy::compile(&document)
        .map_err(|problem| Error::bad_request(document.render("policy", &problem)))?;
    Ok((policy, text))
}

/// JSON that also reads as YAML, which has no place for some characters that JSON leaves bare.
pub(crate) fn as_document(spec: &Map<String, Value>) -> Result<String> {
    Ok(serde_json::to_string_pretty(spec)?
        .lines()
        .map(escape_for_yaml)
        .collect::<Vec<_>>()
        .join("\n"))
}

fn escape_for_yaml(line: &str) -> String {
    let needs_escape = |c: char| {
        matches!(
            c,
            '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}'
        )
    };
    line.chars()
        .map(|c| if needs_escape(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() })
        .collect()
}

/// A JSON merge patch (RFC 7396).
pub(crate) fn merge(target: &mut Map<String, Value>, patch: Map<String, Value>) {
    for (key, value) in patch {
        match value {
            Value::Null => _ = target.remove(&key),
            Value::Object(inner) => {
                let mut merged =
                    target.get(&key).and_then(Value::as_object).cloned().unwrap_or_default();
                merge(&mut merged, inner);
                target.insert(key, merged.into());
            }
            value => _ = target.insert(key, value),
        }
    }
}
