//! Creating entries and adding versions to them.

use ferrule_api::{
    id,
    registry::{Agents, Draft, Entry, Kind, Tools, Version},
};
use serde_json::{Map, Value, json};

use super::{
    bundles,
    content::{self, Sort},
};
use crate::{
    error::{Error, Result, checked_name},
    store::{On, Stored, sql},
    tenants,
    tx::{Actor, Tx, record},
};

const MAX_OF_A_KIND: u64 = 10_000;
const MAX_TOOL_NAME_BYTES: usize = 1200;

/// Returns the new entry's id.
pub(super) async fn create(
    tx: &mut Tx,
    actor: Actor<'_>,
    sort: Sort,
    draft: Draft,
) -> Result<String> {
    let spec = content::read(sort, &draft)?;
    let name = draft
        .name
        .as_deref()
        .or(text(&spec, "name"))
        .ok_or_else(|| Error::bad_request("it needs a `name`"))?;
    // A tool's name is its server's choice.
    if sort.name != Tools::NAME || !(1..=MAX_TOOL_NAME_BYTES).contains(&name.len()) {
        checked_name(name)?;
    }
    if id::is_one_of(sort.prefixes[0], name) {
        return Err(Error::bad_request("a name cannot look like an id"));
    }
    let count = sql!(
        "SELECT COUNT(*) AS value FROM entries WHERE tenant_id = ? AND kind = ?",
        tx.tenant_id,
        sort.name
    )
    .value::<u64>(&mut *tx)
    .await?;
    if count >= Some(MAX_OF_A_KIND) {
        return Err(Error::over_quota(format!(
            "a tenant has at most {MAX_OF_A_KIND} of each kind"
        )));
    }
    let (entry_id, project_id) = (
        id::new(sort.prefixes[0])?,
        tenants::project_or_first(tx, draft.project_id.as_deref()).await?,
    );
    sql!(
        "INSERT INTO entries (id, tenant_id, kind, name, project_id, version, version_id, created_at, updated_at) VALUES (?, ?, ?, ?, ?, 0, '', ?, ?)",
        entry_id, tx.tenant_id, sort.name, name, project_id, tx.now, tx.now,
    )
    .run(&mut *tx)
    .await?;
    if sort.is_agent() {
        sql!("INSERT INTO agents (id, tenant_id) VALUES (?, ?)", entry_id, tx.tenant_id)
            .run(&mut *tx)
            .await?;
    }
    let version = insert(tx, actor, sort, (&entry_id, name), &draft, &spec).await?;
    take_effect(tx, sort, &entry_id, &version, draft.description.as_deref())
        .await
        .map(|()| entry_id)
}

pub(super) async fn add(
    tx: &mut Tx,
    actor: Actor<'_>,
    sort: Sort,
    latest: &Entry,
    draft: Draft,
) -> Result<Version> {
    Error::unless_current(draft.expected_version, latest.version)?;
    let spec = content::read(sort, &draft)?;
    let renames = draft
        .name
        .as_deref()
        .or(text(&spec, "name").filter(|_| sort.is_agent()))
        .is_some_and(|name| name != latest.name);
    if renames || draft.project_id.as_ref().is_some_and(|project| *project != latest.project_id) {
        return Err(Error::bad_request(format!(
            "this is a version of `{}`; its name and project cannot change",
            latest.name
        )));
    }
    let same_description = draft.description.is_none() || draft.description == latest.description;
    let is_same = |source: &Option<String>, known: &Value| {
        same_description && draft.source == *source && Some(&spec) == known.as_object()
    };
    if let Some(id) = &latest.challenger_id {
        let challenger = version(&mut *tx, id).await?;
        if is_same(&challenger.source, &challenger.spec) {
            return Ok(challenger);
        }
    }
    if is_same(&latest.source, &latest.spec) {
        if let Some(id) = &latest.challenger_id {
            record(tx, actor, "promotion.withdrawn", &latest.id, &json!({"version_id": id}))?;
            challenge(tx, &latest.id, None).await?;
        }
        return version(tx, &latest.version_id).await;
    }
    let added = insert(tx, actor, sort, (&latest.id, &latest.name), &draft, &spec).await?;
    // The champion's gate counts, so that a challenger cannot lower its own.
    if sort.is_agent() && latest.spec.get("promotion").is_some() {
        bundles::policy_of(tx, &added.id, Map::new()).await?;
        challenge(tx, &latest.id, Some(&added.id)).await?;
    } else {
        take_effect(tx, sort, &latest.id, &added, draft.description.as_deref()).await?;
    }
    Ok(added)
}

pub(crate) async fn version<'a>(on: impl Into<On<'a>>, id: &str) -> Result<Version> {
    sql!("SELECT * FROM versions WHERE id = ?", id).one(on).await
}

/// Makes an agent's challenger its champion.
pub(crate) async fn make_current(tx: &mut Tx, agent_id: &str, version_id: &str) -> Result<()> {
    let promoted = version(&mut *tx, version_id).await?;
    sql!("UPDATE agents SET challenger_id = NULL WHERE id = ?", agent_id).run(&mut *tx).await?;
    take_effect(tx, Sort::of::<Agents>(), agent_id, &promoted, None).await
}

async fn challenge(tx: &mut Tx, agent_id: &str, version_id: Option<&str>) -> Result<()> {
    crate::endings::cancel_challengers(tx, agent_id).await?;
    sql!(
        "UPDATE agents SET challenger_id = ?, promotion_json = NULL WHERE id = ?",
        version_id,
        agent_id
    )
    .run(&mut *tx)
    .await?;
    bundles::publish(tx, agent_id).await
}

async fn take_effect(
    tx: &mut Tx,
    sort: Sort,
    entry_id: &str,
    version: &Version,
    description: Option<&str>,
) -> Result<()> {
    sql!(
        "UPDATE entries SET version = ?, version_id = ?, description = COALESCE(?, description), updated_at = ? WHERE id = ?",
        version.version, version.id, description.or(version.spec.get("description").and_then(Value::as_str)), tx.now, entry_id,
    )
    .run(&mut *tx)
    .await?;
    match sort {
        _ if sort.is_agent() => bundles::publish(tx, entry_id).await,
        _ if sort.is_policy() => bundles::publish_all(tx, Some(entry_id)).await,
        _ => Ok(()),
    }
}

async fn insert(
    tx: &mut Tx,
    actor: Actor<'_>,
    sort: Sort,
    (entry_id, name): (&str, &str),
    draft: &Draft,
    spec: &Map<String, Value>,
) -> Result<Version> {
    let last = sql!(
        "SELECT COALESCE(MAX(version), 0) AS value FROM versions WHERE entry_id = ?",
        entry_id
    );
    let number = last.value::<u64>(&mut *tx).await?.unwrap_or(0) + 1;
    let version: Version = sql!(
        "INSERT INTO versions (id, entry_id, version, spec_json, source, changelog, created_by, created_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?) RETURNING *",
        id::new(sort.prefixes[1])?, entry_id, number, Stored(spec), draft.source, draft.changelog, actor.id, tx.now,
    )
    .one(&mut *tx)
    .await?;
    let action = format!("{}.{}", sort.name, if number == 1 { "created" } else { "updated" });
    let content_hash = ferrule_engine::Digest::of(&[serde_json::to_string(spec)?.as_bytes()]);
    record(
        tx,
        actor,
        &action,
        entry_id,
        &json!({"name": name, "version": number, "version_id": version.id, "content_hash": content_hash}),
    )?;
    Ok(version)
}

fn text<'a>(spec: &'a Map<String, Value>, key: &str) -> Option<&'a str> {
    spec.get(key)?.as_str()
}
