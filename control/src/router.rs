//! All that the service answers: the API, the dashboard and the probes.

use std::{collections::BTreeMap, time::Duration};

use axum::{
    Router,
    extract::Request,
    routing::{MethodFilter, MethodRouter, get},
};
use bytes::Bytes;
use ferrule_api::logs::{LogFilter, Logs};
use http::{HeaderMap, StatusCode};
use tokio::time::timeout;

use crate::{
    app::App,
    caller::READERS,
    error::{Error, Result},
    logs,
    store::sql,
    web::{self, Api, Ctx, Json, Query, Routes, dispatch, docs, finish, request_id},
};

const READY_WAIT: Duration = Duration::from_secs(2);

fn all_routes() -> Routes {
    let mut routes = Routes::default();
    crate::runs::routes(&mut routes);
    crate::endings::routes(&mut routes);
    crate::jobs::routes(&mut routes);
    crate::workflows::routes(&mut routes);
    crate::actions::routes(&mut routes);
    crate::approvals::routes(&mut routes);
    crate::registry::routes(&mut routes);
    crate::evals::routes(&mut routes);
    crate::replay::routes(&mut routes);
    crate::security::routes(&mut routes);
    crate::definitions::routes(&mut routes);
    crate::audit::routes(&mut routes);
    crate::retention::routes(&mut routes);
    crate::usage::routes(&mut routes);
    routes.add("GET /v1/logs", READERS, "Get the requests that this replica has lately refused the tenant; for the first tenant's admins, its own log too", list_logs);
    crate::sidecars::routes(&mut routes);
    crate::webhooks::routes(&mut routes);
    crate::keys::routes(&mut routes);
    crate::tenants::routes(&mut routes);
    routes
}

async fn list_logs(ctx: Ctx, Query(filter): Query<LogFilter>) -> Result<Json<Logs>> {
    Ok(Json(logs::latest(&ctx.caller, filter)))
}

pub(crate) fn router(app: &App, has_tls: bool) -> Router {
    let routes = all_routes();
    let document = routes.openapi();
    let pages = crate::dashboard::router(app, Api(routes.routes.clone()), has_tls);
    let mut by_path: BTreeMap<String, MethodRouter> = BTreeMap::new();
    for route in routes.routes {
        let (app, methods) = (app.clone(), by_path.entry(route.path.clone()).or_default());
        let filter = MethodFilter::try_from(route.method.clone()).unwrap_or(MethodFilter::GET);
        *methods = std::mem::take(methods)
            .on(filter, move |request: Request| dispatch(app, route, request));
    }
    let fixed = |media_type: &'static str, body: Bytes| {
        get(async move |headers: HeaderMap| {
            finish(Ok(web::with_type(StatusCode::OK, media_type, body)), request_id(&headers))
        })
    };
    let (app, counted) = (app.clone(), app.clone());
    let metrics = async move || {
        web::with_type(
            StatusCode::OK,
            ferrule_api::telemetry::metrics::MEDIA_TYPE,
            crate::gauges::render(&counted).await,
        )
    };
    let ready = async move |headers: HeaderMap| {
        let reached = timeout(READY_WAIT, sql!("SELECT 1 FROM tenants LIMIT 1").run(&app.db)).await;
        let reached = reached
            .map_err(Error::unavailable)
            .flatten()
            .map_err(|error| Error::unavailable(error.message));
        finish(
            reached.map(|_| web::json(StatusCode::OK, r#"{"status":"ready"}"#)),
            request_id(&headers),
        )
    };
    let router =
        by_path.into_iter().fold(pages, |router, (path, methods)| router.route(&path, methods));
    router
        .route("/health", fixed("application/json", r#"{"status":"ok"}"#.into()))
        .route("/ready", get(ready))
        .route("/metrics", get(metrics))
        .route("/docs", fixed("text/html; charset=utf-8", docs::page(&document).into()))
        .route("/api-docs/openapi.json", fixed("application/json", document.to_string().into()))
        .fallback(async |headers: HeaderMap| {
            finish(Err(Error::not_found("there is no such route; see /docs")), request_id(&headers))
        })
        .method_not_allowed_fallback(async |headers: HeaderMap| {
            finish(
                Err(Error::wrong_method("this route has no such method; see /docs")),
                request_id(&headers),
            )
        })
}
