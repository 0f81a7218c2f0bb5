//! The way of every request for a page: who asks, whether they meant to, and what is sent back.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Router,
    extract::Request,
    response::Response,
    routing::{MethodFilter, MethodRouter},
};
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};

use super::{
    Site,
    frame::{self, Page},
    ui::{self, Html},
    visit::{Fields, Visit, form_token},
};
use crate::{
    audit, auth,
    caller::{READERS, hash_of},
    error::{Error, Result},
    web,
};

/// A policy of 1 MiB, with every byte escaped.
const MAX_FORM_BYTES: usize = 3 << 20;

const HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::REFERRER_POLICY, "same-origin"),
    (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
];

pub(super) enum Reply {
    Page(Box<Page>),
    /// See this other page.
    Go(String),
}

type Handle = dyn Fn(Visit) -> BoxFuture<'static, Result<Reply>> + Send + Sync;

pub(super) struct Pages {
    site: Arc<Site>,
    by_path: BTreeMap<&'static str, MethodRouter>,
}

impl Pages {
    pub(super) fn new(site: Arc<Site>) -> Self {
        Self { site, by_path: BTreeMap::new() }
    }

    /// `line` is `GET` or `POST` and a path, with at most one `{id}`.
    pub(super) fn add<F: Future<Output = Result<Reply>> + Send + 'static>(
        &mut self,
        line: &'static str,
        handler: fn(Visit) -> F,
    ) {
        self.add_boxed(line, Arc::new(move |visit| Box::pin(handler(visit))));
    }

    fn add_boxed(&mut self, line: &'static str, handle: Arc<Handle>) {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let (site, methods) = (self.site.clone(), self.by_path.entry(path).or_default());
        let filter = if method == "POST" { MethodFilter::POST } else { MethodFilter::GET };
        *methods = std::mem::take(methods).on(filter, async move |request: Request| {
            let request_id = web::request_id(request.headers());
            // A task of its own, so that a browser that leaves cannot cut a change off between its steps.
            let served = tokio::spawn(serve(site, path, handle, request, request_id.clone())).await;
            finish(served.unwrap_or_else(|error| Err(Error::internal(error))), request_id)
        });
    }

    pub(super) fn into_router(self) -> Router {
        self.by_path
            .into_iter()
            .fold(Router::new(), |router, (path, methods)| router.route(path, methods))
    }
}

async fn serve(
    site: Arc<Site>,
    template: &'static str,
    handle: Arc<Handle>,
    request: Request,
    request_id: String,
) -> Result<Response> {
    let (head, fields) = read(request).await?;
    let caller = match auth::identify_or_resume(&site.app, &head.headers).await {
        Err(error) if error.status == StatusCode::UNAUTHORIZED => {
            let is_a_page = head.method != Method::POST
                || ["/edit", "/new"].iter().any(|end| template.ends_with(end));
            let back = head
                .uri
                .path_and_query()
                .filter(|_| is_a_page)
                .map_or("", |target| target.as_str());
            return Ok(redirect(&ui::address("/sign-in", &[("next", back)])));
        }
        caller => caller?,
    };
    if !READERS.contains(&caller.role) {
        return Err(Error::forbidden("this key is not for people"));
    }
    let token = form_token(&head.headers);
    if head.method == Method::POST && hash_of(fields.get("token")) != hash_of(&token) {
        return Err(Error::forbidden("this form is not from your session; load its page again"));
    }
    site.app.rate_limiter.admit(&site.app.bus, &caller, &mut HeaderMap::new()).await?;
    // Before the page is read, so that its script hears of all that the page may lack.
    let seq = audit::head_seq(&site.app.db, &caller.tenant_id).await?;
    let visit = Visit::new(site, caller, template, &head, fields, token);
    let (status, page) = match handle(visit.clone()).await {
        Ok(Reply::Go(address)) => return Ok(redirect(&address)),
        Ok(Reply::Page(page)) => (StatusCode::OK, *page),
        Err(error) => (error.status, Page::of_error(error, &request_id)),
    };
    Ok(document(status, frame::draw(&visit, page, seq).await))
}

/// The query of a page, or the fields of a form that one of our own pages sent.
pub(super) async fn read(request: Request) -> Result<(Parts, Fields)> {
    let (head, body) = request.into_parts();
    let text = |name: &str| head.headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_own = match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site == "same-origin",
        (None, origin) => origin
            .is_none_or(|origin| origin.split_once("://").map(|(_, host)| host) == text("host")),
    };
    let fields = match head.method {
        Method::POST if !is_own => {
            return Err(Error::forbidden("this form was sent from another site"));
        }
        Method::POST => Fields::read(&web::read_body(body, MAX_FORM_BYTES).await?)?,
        _ => Fields::read(head.uri.query().unwrap_or_default().as_bytes())?,
    };
    Ok((head, fields))
}

pub(super) fn redirect(address: &str) -> Response {
    let mut response = document(StatusCode::SEE_OTHER, Html::default());
    response.headers_mut().insert(
        header::LOCATION,
        HeaderValue::try_from(address).unwrap_or(HeaderValue::from_static("/")),
    );
    response
}

pub(super) fn document(status: StatusCode, content: Html) -> Response {
    web::with_type(status, "text/html; charset=utf-8", content.to_string())
}

pub(super) fn finish(answer: Result<Response>, request_id: String) -> Response {
    let answer = answer.unwrap_or_else(|error| {
        document(error.status, frame::draw_alone(Page::of_error(error, &request_id)))
    });
    let mut response = web::finish(Ok(answer), request_id);
    response
        .headers_mut()
        .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
