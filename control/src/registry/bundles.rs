//! Signing what an agent's proxies are to enforce.

use ferrule_api::{
    registry::{Entry, Kind, Policies},
    sidecar::Bundle,
};
use ferrule_engine::Policy;
use serde_json::{Map, Value};

use super::content::{GRANTING_KEYS, SHARED_POLICY, gather_lists};
use crate::{
    catalog::{compile_json, entries, entry, wake_proxies},
    error::{Error, Result},
    signing::Keys,
    store::{On, Stored, sql},
    tx::Tx,
};

/// Every agent's, or that of each which uses a shared policy.
pub(crate) async fn publish_all(tx: &mut Tx, policy_id: Option<&str>) -> Result<()> {
    let agents = sql!("SELECT id AS value FROM agents WHERE tenant_id = ?", tx.tenant_id)
        .and("(policy_id = ? OR challenger_id IS NOT NULL)", policy_id);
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
    let generation = agent.generation.unwrap_or_default() + 1;
    let bundle = Bundle {
        tenant_id: tenant_id.clone(),
        agent_id: agent.id,
        agent: agent.name,
        generation,
        paused: agent.paused.unwrap_or_default(),
        policy: text,
        accepted_definitions: accepted_for(tx, agent_id).await?,
    };
    let signer = Keys::of(&mut *tx, &tenant_id).await?.signer;
    keep(tx, &policy, &bundle.policy).await?;
    // One whose shared policy is gone gets no runs, and must not stand in the champion's way.
    let challenger = match &agent.challenger_id {
        Some(id) => policy_of(tx, id, Map::new())
            .await
            .map(Some)
            .or_else(|error| if error.status.is_client_error() { Ok(None) } else { Err(error) })?,
        None => None,
    };
    let (mut its_bundle, mut its_limits) = (None, None);
    if let Some((policy, text)) = challenger {
        keep(tx, &policy, &text).await?;
        (its_bundle, its_limits) =
            (Some(signer.sign(&Bundle { policy: text, ..bundle.clone() })?), Some(policy.limits()));
    }
    sql!(
        "UPDATE agents SET generation = ?, bundle_json = ?, limits_json = ?, timezone = ?, policy_id = ?, challenger_json = ?, challenger_limits_json = ? WHERE id = ?",
        generation, Stored(signer.sign(&bundle)?), Stored(policy.limits()), policy.timezone(), shared.map(|policy| policy.id),
        its_bundle.map(Stored), its_limits.map(Stored), agent_id,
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

async fn keep(tx: &mut Tx, policy: &Policy, text: &str) -> Result<()> {
    sql!("INSERT INTO sent_policies (tenant_id, hash, source) VALUES (?, ?, ?) ON CONFLICT DO NOTHING", tx.tenant_id, policy.hash(), text)
        .run(tx).await.map(drop)
}

/// What one version of an agent would enforce now, with a patch merged in, and its text.
pub(crate) async fn policy_of(
    tx: &mut Tx,
    version_id: &str,
    mut patch: Map<String, Value>,
) -> Result<(Policy, String)> {
    let (tenant_id, spec) =
        (tx.tenant_id.clone(), super::version(&mut *tx, version_id).await?.spec);
    let shared = shared_policy(&mut *tx, &tenant_id, &spec).await?;
    let composed = compose(
        &spec,
        shared.as_ref().map(|shared| &shared.spec),
        airlock_overrides(tx, &tenant_id).await?,
    )?;
    if patch.is_empty() {
        return Ok(composed);
    }
    let mut keys = serde_json::from_str(&composed.1)?;
    [&mut keys, &mut patch].into_iter().for_each(gather_lists);
    merge(&mut keys, patch);
    compile_json(&keys)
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

const MAX_IN_A_BUNDLE: u32 = 1000;

async fn accepted_for(
    tx: &mut Tx,
    agent_id: &str,
) -> Result<Vec<ferrule_api::sidecar::AcceptedDefinition>> {
    sql!("SELECT server, digest FROM definitions WHERE agent_id = ? AND accepted_at IS NOT NULL ORDER BY accepted_at DESC LIMIT ?", agent_id, MAX_IN_A_BUNDLE).all(tx).await
}
