//! Signing what an agent's proxies are to enforce.

use ferrule_api::{
    registry::{Kind, Policies},
    sidecar::Bundle,
};
use ferrule_engine::{Policy, document::Document};
use serde_json::{Map, Value};

use super::{
    content::{GRANTING_KEYS, SHARED_POLICY},
    entry, find_id,
};
use crate::{
    error::{Error, Result},
    store::{Stored, Tx, sql},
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
pub(super) async fn publish(tx: &mut Tx, agent_id: &str) -> Result<()> {
    let (tenant_id, agent) = (tx.tenant_id.clone(), entry(&mut *tx, agent_id).await?);
    let shared = match agent.spec.get(SHARED_POLICY) {
        None => None,
        Some(name) => {
            let found =
                find_id(&mut *tx, &tenant_id, Policies::NAME, name.as_str().unwrap_or_default())
                    .await?;
            Some(
                entry(
                    &mut *tx,
                    &found.ok_or_else(|| {
                        Error::bad_request(format!("there is no policy {name}; apply that first"))
                    })?,
                )
                .await?,
            )
        }
    };
    let mut spec = shared.as_ref().unwrap_or(&agent).spec.as_object().cloned().unwrap_or_default();
    let granting = GRANTING_KEYS
        .iter()
        .filter_map(|key| Some((key.to_string(), agent.spec.get(key)?.clone())));
    spec.extend(granting);
    let overrides: Option<Map<String, Value>> =
        sql!("SELECT airlock_json AS value_json FROM tenants WHERE id = ?", tenant_id)
            .value(&mut *tx)
            .await?;
    merge(
        &mut spec,
        overrides
            .filter(|overrides| !overrides.is_empty())
            .map(|overrides| ("airlock".into(), overrides.into()))
            .into_iter()
            .collect(),
    );
    let (policy, text) = compile_json(&spec)?;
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

pub(crate) async fn wake_proxies(tx: &mut Tx, agent_id: &str) -> Result<()> {
    tx.announce(agent_id);
    sql!("UPDATE agents SET revision = revision + 1 WHERE id = ?", agent_id).run(tx).await.map(drop)
}

/// The policy, and the text that it was compiled from.
pub(crate) fn compile_json(spec: &Map<String, Value>) -> Result<(Policy, String)> {
    let mut spec = spec.clone();
    // These describe an agent, and are no part of its policy.
    spec.retain(|key, value| {
        !(key == "model_params" || key == "slug" || (key == "version" && value.is_string()))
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
