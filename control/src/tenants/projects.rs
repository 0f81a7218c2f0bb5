//! Workspaces, and the projects in them, which group agents and their runs.

use ferrule_api::{
    Page, id,
    tenants::{NewProject, NewWorkspace, Project, Workspace},
};

use crate::{
    caller::{ADMINS, READERS},
    error::{Error, Result, checked_name},
    store::{Listing, sql},
    tx::{Actor, Tx, record},
    web::{Body, Created, Ctx, Json, List, Routes},
};

pub(super) fn routes(routes: &mut Routes) {
    routes.add("GET /v1/workspaces", READERS, "List workspaces", list_workspaces);
    routes.add("POST /v1/workspaces", ADMINS, "Create a workspace", create_workspace);
    routes.add("GET /v1/workspaces/{workspace_id}", READERS, "Get a workspace", get_workspace);
    routes.add("GET /v1/projects", READERS, "List projects", list_projects);
    routes.add("POST /v1/projects", ADMINS, "Create a project", create_project);
    routes.add("GET /v1/projects/{project_id}", READERS, "Get a project", get_project);
}

pub(crate) async fn project_or_first(tx: &mut Tx, id: Option<&str>) -> Result<String> {
    let found = sql!("SELECT id AS value FROM projects WHERE tenant_id = ?", tx.tenant_id)
        .and("id = ?", id);
    found
        .then(sql!("ORDER BY created_at LIMIT 1"))
        .value(tx)
        .await?
        .ok_or_else(|| Error::not_found("there is no such project"))
}

pub(super) async fn insert_workspace(
    tx: &mut Tx,
    actor: Actor<'_>,
    name: &str,
) -> Result<Workspace> {
    let insert = sql!(
        "INSERT INTO workspaces (id, tenant_id, name, created_at) VALUES (?, ?, ?, ?) RETURNING *",
        id::new("wks")?,
        tx.tenant_id,
        name,
        tx.now
    );
    let workspace: Workspace = insert.one(&mut *tx).await?;
    record(tx, actor, "workspace.created", &workspace.id, &workspace).map(|()| workspace)
}

pub(super) async fn insert_project(
    tx: &mut Tx,
    actor: Actor<'_>,
    workspace_id: &str,
    name: &str,
) -> Result<Project> {
    let insert = sql!(
        "INSERT INTO projects (id, tenant_id, workspace_id, name, created_at) VALUES (?, ?, ?, ?, ?) RETURNING *",
        id::new("prj")?,
        tx.tenant_id,
        workspace_id,
        name,
        tx.now,
    );
    let project: Project = insert.one(&mut *tx).await?;
    record(tx, actor, "project.created", &project.id, &project).map(|()| project)
}

async fn list_workspaces(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Workspace>>> {
    let rows = sql!("FROM workspaces WHERE tenant_id = ?", ctx.tenant_id());
    Listing::newest_first(rows)
        .page(&ctx.app.db, paging, |workspace: &Workspace| workspace.id.clone())
        .await
        .map(Json)
}

async fn create_workspace(ctx: Ctx, Body(new): Body<NewWorkspace>) -> Result<Created<Workspace>> {
    let mut tx = ctx.begin().await?;
    let workspace = insert_workspace(&mut tx, Actor::of(&ctx), checked_name(&new.name)?).await?;
    tx.commit().await.map(|()| Created(workspace))
}

async fn get_workspace(ctx: Ctx, (): ()) -> Result<Json<Workspace>> {
    sql!("SELECT * FROM workspaces WHERE id = ?", ctx.id()).one(&ctx.app.db).await.map(Json)
}

async fn list_projects(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Project>>> {
    let rows = sql!("FROM projects WHERE tenant_id = ?", ctx.tenant_id());
    Listing::newest_first(rows)
        .page(&ctx.app.db, paging, |project: &Project| project.id.clone())
        .await
        .map(Json)
}

async fn create_project(ctx: Ctx, Body(new): Body<NewProject>) -> Result<Created<Project>> {
    let mut tx = ctx.begin().await?;
    let workspace = sql!("SELECT id AS value FROM workspaces WHERE tenant_id = ?", tx.tenant_id)
        .and("id = ?", new.workspace_id);
    let workspace: Option<String> =
        workspace.then(sql!("ORDER BY created_at LIMIT 1")).value(&mut tx).await?;
    let workspace = workspace.ok_or_else(|| Error::not_found("there is no such workspace"))?;
    let project =
        insert_project(&mut tx, Actor::of(&ctx), &workspace, checked_name(&new.name)?).await?;
    tx.commit().await.map(|()| Created(project))
}

async fn get_project(ctx: Ctx, (): ()) -> Result<Json<Project>> {
    sql!("SELECT * FROM projects WHERE id = ?", ctx.id()).one(&ctx.app.db).await.map(Json)
}
