//! Every id in a path is looked up within the caller's tenant before any handler runs, so another
//! tenant's things are not found, on every route alike.

use ferrule_api::access::Role;

use crate::{
    app::App,
    caller::{Caller, SIDECARS},
    error::{Error, Result},
    store::{On, sql},
};

pub(super) async fn resolve(
    app: &App,
    caller: &Caller,
    template: &str,
    path: &str,
) -> Result<Vec<String>> {
    let mut ids = Vec::new();
    for (part, given) in template.split('/').zip(path.split('/')) {
        if let Some(kind) = part.strip_prefix('{').and_then(|part| part.strip_suffix("_id}")) {
            let given = percent_encoding::percent_decode_str(given).decode_utf8_lossy();
            let found = find(app, caller, kind, &given).await?;
            ids.push(found.ok_or_else(|| {
                Error::not_found(format!("there is no such {}", kind.replace('_', " ")))
            })?);
        }
    }
    Ok(ids)
}

async fn find(app: &App, caller: &Caller, kind: &str, given: &str) -> Result<Option<String>> {
    let (table, belongs_to_agent) = match kind {
        "tenant" => {
            let own = Some(&caller.tenant_id).filter(|_| !caller.rules_all_tenants());
            return sql!(
                "SELECT id AS value FROM tenants WHERE (id = ? OR slug = ?)",
                given,
                given
            )
            .and("id = ?", own)
            .value(&app.db)
            .await;
        }
        "sidecar" => ("sidecars", true),
        "approval" => ("approvals", true),
        "run" | "other_run" | "workflow_run" => ("runs", true),
        "execution" => ("executions", false),
        // A step is named by whoever reports it, within its run.
        "step" => return Ok(Some(given.into())),
        "action" => ("actions", true),
        "eval" | "other_eval" => ("evals", true),
        "suggestion" => ("suggestions", true),
        "threat" => ("threats", true),
        "definition" => ("definitions", true),
        "key" => ("api_keys", false),
        "workspace" => ("workspaces", false),
        "project" => ("projects", false),
        "webhook" => ("webhooks", false),
        kind => return find_id(&app.db, &caller.tenant_id, kind, given).await,
    };
    let is_workers = SIDECARS.contains(&caller.role).then_some(caller.role == Role::Worker);
    let row = sql!("SELECT id AS value FROM").then(sql!(table)).then(sql!(
        "WHERE id = ? AND tenant_id = ?",
        given,
        caller.tenant_id
    ));
    row.and("agent_id = ?", caller.agent_id.as_ref().filter(|_| belongs_to_agent))
        .and("driven_flag = ?", is_workers.filter(|_| kind == "sidecar"))
        .and("workflow_id <> ?", (kind == "workflow_run").then_some(""))
        .value(&app.db)
        .await
}

/// By its id or its name.
pub(crate) async fn find_id<'a>(
    on: impl Into<On<'a>>,
    tenant_id: &str,
    kind: &str,
    given: &str,
) -> Result<Option<String>> {
    sql!(
        "SELECT id AS value FROM entries WHERE tenant_id = ? AND kind = ? AND (id = ? OR name = ?)",
        tenant_id,
        kind,
        given,
        given
    )
    .value(on)
    .await
}
