//! Creating entries and adding versions to them.

use ferrule_api::{
    id,
    registry::{Draft, Entry, Kind, Tools, Version},
};
use serde_json::{Map, Value, json};

use super::{
    bundles,
    content::{self, Sort},
};
use crate::{
    audit::{Actor, record},
    error::{Error, Result, checked_name},
    store::{Stored, Tx, sql},
    tenants,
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
    insert(tx, actor, sort, (&entry_id, name, 1), &draft, &spec).await.map(|_| entry_id)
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
    if same_description && draft.source == latest.source && Some(&spec) == latest.spec.as_object() {
        return sql!("SELECT * FROM versions WHERE id = ?", latest.version_id).one(tx).await;
    }
    insert(tx, actor, sort, (&latest.id, &latest.name, latest.version + 1), &draft, &spec).await
}

async fn insert(
    tx: &mut Tx,
    actor: Actor<'_>,
    sort: Sort,
    (entry_id, name, number): (&str, &str, u64),
    draft: &Draft,
    spec: &Map<String, Value>,
) -> Result<Version> {
    let version: Version = sql!(
        "INSERT INTO versions (id, entry_id, version, spec_json, source, changelog, created_by, created_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?) RETURNING *",
        id::new(sort.prefixes[1])?, entry_id, number, Stored(spec), draft.source, draft.changelog, actor.id, tx.now,
    )
    .one(&mut *tx)
    .await?;
    sql!(
        "UPDATE entries SET version = ?, version_id = ?, description = COALESCE(?, description), updated_at = ? WHERE id = ?",
        number, version.id, draft.description.as_deref().or(text(spec, "description")), tx.now, entry_id,
    )
    .run(&mut *tx)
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
    if sort.is_agent() {
        bundles::publish(tx, entry_id).await?;
    } else if sort.is_policy() {
        bundles::publish_all(tx, Some(entry_id)).await?;
    }
    Ok(version)
}

fn text<'a>(spec: &'a Map<String, Value>, key: &str) -> Option<&'a str> {
    spec.get(key)?.as_str()
}
