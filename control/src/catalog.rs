//! What the registry holds, as the other subjects read it.

use ferrule_api::registry::{Agents, Entry, Kind};
use ferrule_engine::{AgentSettings, DESCRIPTIVE_KEYS, Policy, document::Document};
use serde_json::{Map, Value};

use crate::{
    error::{Error, Result},
    store::{On, Sql, sql},
    tx::Tx,
    web::{Ctx, find_id},
};

pub(crate) const COLUMNS: &str =
    "e.*, v.spec_json, v.source, a.paused_flag, a.generation, a.challenger_id";
pub(crate) const ROWS: &str =
    "FROM entries e JOIN versions v ON v.id = e.version_id LEFT JOIN agents a ON a.id = e.id";
/// The limits of the policy that binds the run `r` of the agent `a`.
pub(crate) const POLICY_LIMITS: &str = "COALESCE(CASE WHEN r.agent_version_id = a.challenger_id THEN a.challenger_limits_json END, a.limits_json) AS policy_limits_json";

pub(crate) async fn agent_id(ctx: &Ctx, given: &str) -> Result<String> {
    let found = find_id(&ctx.app.db, ctx.tenant_id(), Agents::NAME, given).await?;
    found.ok_or_else(|| {
        Error::not_found("there is no such agent; create it with `ferrule apply -f FILE`")
    })
}

pub(crate) async fn optional_agent_id(ctx: &Ctx, given: Option<&str>) -> Result<Option<String>> {
    match given {
        Some(given) => agent_id(ctx, given).await.map(Some),
        None => Ok(None),
    }
}

pub(crate) async fn entry<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Entry> {
    entries().then(sql!("WHERE e.id = ?", id)).one(on).await
}

pub(crate) fn entries() -> Sql {
    sql!("SELECT").then(sql!(COLUMNS)).then(sql!(ROWS))
}

/// How a worker runs one version of an agent.
pub(crate) async fn settings<'a>(on: impl Into<On<'a>>, version_id: &str) -> Result<AgentSettings> {
    let spec = sql!("SELECT spec_json AS value_json FROM versions WHERE id = ?", version_id)
        .value(on)
        .await?;
    // A version from before workers may hold anything under these keys, and is then not for one.
    Ok(spec.and_then(|spec| serde_json::from_value(spec).ok()).unwrap_or_default())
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
            || DESCRIPTIVE_KEYS.contains(&key.as_str())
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
