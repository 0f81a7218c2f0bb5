//! The way of every request, in order: who asks, how often, in what role, about whose things, and
//! only then what it says.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{extract::Request, response::Response};
use bytes::Bytes;
use ferrule_api::{
    ErrorBody, ErrorDetail,
    access::Role,
    telemetry::{Span, SpanKind, TRACEPARENT},
};
use http::{HeaderMap, HeaderValue, Method, header};

use super::{idempotency, output, ownership, routes::Route};
use crate::{
    app::App,
    auth,
    caller::Caller,
    error::{Error, Result},
    logs, metrics,
    tx::{Actor, Tx},
};

const BODY_WAIT: Duration = Duration::from_secs(30);
const REQUEST_ID: &str = "x-request-id";

pub(crate) struct Ctx {
    pub(crate) app: App,
    pub(crate) caller: Caller,
    pub(crate) headers: HeaderMap,
    /// The ids in the path. Each is known to be of something that the caller's tenant has.
    ids: Vec<String>,
}

impl Ctx {
    pub(crate) fn id(&self) -> &str {
        self.ids.first().map_or("", String::as_str)
    }

    pub(crate) fn last_id(&self) -> &str {
        self.ids.last().map_or("", String::as_str)
    }

    pub(crate) fn tenant_id(&self) -> &str {
        &self.caller.tenant_id
    }

    pub(crate) fn traceparent(&self) -> Option<String> {
        self.headers
            .get(TRACEPARENT)?
            .to_str()
            .ok()
            .map(|parent| ferrule_engine::text::prefix(parent, 128).into())
    }

    pub(crate) async fn begin(&self) -> Result<Tx> {
        Tx::begin(&self.app, self.tenant_id()).await
    }
}

impl<'a> Actor<'a> {
    pub(crate) fn of(ctx: &'a Ctx) -> Self {
        Self { kind: &ctx.caller.kind, id: &ctx.caller.id }
    }
}

pub(crate) async fn dispatch(app: App, route: Arc<Route>, mut request: Request) -> Response {
    let (request_id, started, matched) =
        (request_id(request.headers()), Instant::now(), route.clone());
    let mut span = span_of(&route, request.headers_mut());
    // A task of its own, so that a caller who hangs up cannot cut a change off between its steps.
    let served = tokio::spawn(async move {
        let mut allowance = HeaderMap::new();
        (serve(app, &matched, request, &mut allowance).await, allowance)
    });
    let (answer, allowance) =
        served.await.unwrap_or_else(|error| (Err(Error::internal(error)), HeaderMap::new()));
    let mut response = finish(answer, request_id.clone());
    response.headers_mut().extend(allowance);
    let status = response.status();
    metrics::count_request(route.method.as_str(), &route.path, status, started.elapsed());
    span.describe(|it| {
        it.text("http.request.method", route.method.as_str())
            .text("http.route", &route.path)
            .count("http.response.status_code", status.as_u16().into());
        it.text("ferrule.request.id", &request_id);
        if status.is_server_error() {
            it.fail(status.as_str());
        }
    });
    response
}

/// Handlers then find this span in the headers. What proxies and workers ask all day has none.
fn span_of(route: &Route, headers: &mut HeaderMap) -> Span {
    if !route.roles.contains(&Role::Admin) {
        return Span::default();
    }
    let span = Span::start(
        SpanKind::Server,
        headers.get(TRACEPARENT).and_then(|parent| parent.to_str().ok()),
        || format!("{} {}", route.method, route.path),
    );
    span.traceparent()
        .and_then(|own| own.try_into().ok())
        .map(|own| headers.insert(TRACEPARENT, own));
    span
}

pub(crate) fn request_id(headers: &HeaderMap) -> String {
    let is_tame = |id: &&str| {
        (1..=128).contains(&id.len())
            && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
    };
    let given = headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(is_tame);
    given.map(String::from).or_else(|| ferrule_api::id::new("req").ok()).unwrap_or_default()
}

pub(crate) fn finish(answer: Result<Response>, request_id: String) -> Response {
    let mut response = answer.unwrap_or_else(|error| {
        let Error { status, code, message } = error.for_caller(&request_id);
        let body = ErrorBody {
            error: ErrorDetail { code: code.into(), message, request_id: request_id.clone() },
        };
        output::json(status, serde_json::to_vec(&body).unwrap_or_default())
    });
    let challenge = (response.status() == http::StatusCode::UNAUTHORIZED)
        .then_some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")));
    let headers = response.headers_mut();
    headers.extend(challenge);
    headers.extend(
        HeaderValue::try_from(request_id)
            .map(|id| (header::HeaderName::from_static(REQUEST_ID), id)),
    );
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

async fn serve(
    app: App,
    route: &Route,
    request: Request,
    allowance: &mut HeaderMap,
) -> Result<Response> {
    let caller = match request.method() == Method::GET {
        true => auth::identify_or_resume(&app, request.headers()).await?,
        false => auth::identify(&app, request.headers()).await?,
    };
    // Or a limit that was set too low could not be raised.
    if !(caller.rules_all_tenants() && route.path.ends_with("/quotas")) {
        app.rate_limiter.admit(&app.bus, &caller, allowance).await?;
    }
    enter(app, caller, route, request).await
}

/// The API and the dashboard both come this way.
pub(super) async fn enter(
    app: App,
    caller: Caller,
    route: &Route,
    request: Request,
) -> Result<Response> {
    let (tenant_id, caller_id) = (caller.tenant_id.clone(), caller.id.clone());
    check_and_handle(app, caller, route, request).await.inspect_err(|error| {
        // `ferrule apply` asks for what is not there yet.
        if error.status.is_client_error() && error.status != http::StatusCode::NOT_FOUND {
            logs::refusal(
                &tenant_id,
                &format!(
                    "{} {} by {caller_id}: {} {}",
                    route.method,
                    route.path,
                    error.status.as_u16(),
                    error.message
                ),
            );
        }
    })
}

async fn check_and_handle(
    app: App,
    caller: Caller,
    route: &Route,
    request: Request,
) -> Result<Response> {
    let (head, body) = request.into_parts();
    if !route.roles.contains(&caller.role) {
        let roles: Vec<&str> = route.roles.iter().map(|role| role.name()).collect();
        return Err(Error::forbidden(format!(
            "this needs the role {}, and the caller's is {}",
            roles.join(" or "),
            caller.role.name()
        )));
    }
    let ids = ownership::resolve(&app, &caller, &route.path, head.uri.path()).await?;
    let query = head.uri.query().unwrap_or_default();
    let pairs: Vec<(String, String)> =
        serde_urlencoded::from_str(query).map_err(Error::bad_request)?;
    if let Some((unknown, _)) = pairs.iter().find(|(name, _)| !route.parameters.contains(name)) {
        return Err(Error::bad_request(format!(
            "unknown query parameter {unknown:?}; this route takes {:?}",
            route.parameters
        )));
    }
    let body = read_body(body, route.max_body).await?;
    let once = route
        .creates
        .then(|| idempotency::Once::asked(&head, &caller, &body))
        .flatten()
        .transpose()?;
    let answer = (route.handle)(
        Ctx { app: app.clone(), caller, headers: head.headers.clone(), ids },
        query,
        body,
    )?;
    match once {
        Some(once) => once.run(&app, answer).await,
        None => answer.await,
    }
}

pub(crate) async fn read_body(body: axum::body::Body, limit: usize) -> Result<Bytes> {
    let whole = tokio::time::timeout(BODY_WAIT, axum::body::to_bytes(body, limit)).await;
    let whole =
        whole.map_err(|_| Error::bad_request(format!("the body took over {BODY_WAIT:?}")))?;
    whole.map_err(|_| {
        Error::too_large(format!(
            "the body broke off, or is over this route's limit of {limit} bytes"
        ))
    })
}
