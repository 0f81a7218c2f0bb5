//! The table of routes, and the OpenAPI document that is made from their handlers' types.

use std::{pin::Pin, sync::Arc};

use axum::response::Response;
use bytes::Bytes;
use ferrule_api::{ErrorBody, access::Role};
use http::Method;
use schemars::{SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{Ctx, input::Input, output::Output};
use crate::error::Result;

type Answer = Pin<Box<dyn Future<Output = Result<Response>> + Send>>;

type Handle = dyn Fn(Ctx, &str, Bytes) -> Result<Answer> + Send + Sync;

pub(crate) struct Route {
    pub(crate) method: Method,
    pub(crate) path: String,
    pub(crate) roles: &'static [Role],
    pub(crate) max_body: usize,
    /// Its query parameters. Any other is refused, since a mistyped filter would show everything.
    pub(crate) parameters: Vec<String>,
    pub(crate) creates: bool,
    pub(crate) handle: Box<Handle>,
}

pub(crate) struct Routes {
    pub(crate) routes: Vec<Arc<Route>>,
    paths: Map<String, Value>,
    schemas: SchemaGenerator,
}

impl Default for Routes {
    fn default() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        Self { routes: Vec::new(), paths: Map::new(), schemas: settings.into_generator() }
    }
}

impl Routes {
    /// `line` is the method and the path, as in `GET /v1/runs/{run_id}`.
    pub(crate) fn add<I: Input, O: Output, F>(
        &mut self,
        line: &str,
        roles: &'static [Role],
        summary: &str,
        handler: fn(Ctx, I) -> F,
    ) where
        F: Future<Output = Result<O>> + Send + 'static,
    {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let query = I::parameters(&mut self.schemas);
        let route = Route {
            method: method.parse().unwrap_or_default(),
            path: path.into(),
            roles,
            max_body: I::MAX_BODY,
            parameters: query.keys().cloned().collect(),
            creates: O::STATUS == 201,
            handle: Box::new(move |ctx, query, body| {
                let answer = handler(ctx, I::read(query, body)?);
                Ok(Box::pin(async move { answer.await?.respond() }))
            }),
        };
        let (body, content) = (I::body(&mut self.schemas), O::content(&mut self.schemas));
        self.describe(&route, summary, query, body, (O::STATUS, content));
        self.routes.push(Arc::new(route));
    }

    fn describe(
        &mut self,
        route: &Route,
        summary: &str,
        query: Map<String, Value>,
        body: Option<Value>,
        (status, content): (u16, Value),
    ) {
        let text = json!({"type": "string"});
        let in_path = route
            .placeholders()
            .map(|name| json!({"name": name, "in": "path", "required": true, "schema": text}));
        let in_query = query
            .into_iter()
            .map(|(name, schema)| json!({"name": name, "in": "query", "schema": schema}));
        let once = route
            .creates
            .then(|| json!({"name": "Idempotency-Key", "in": "header", "schema": text}));
        let error = json!({"description": "An error", "content": {"application/json": {"schema": self.schemas.subschema_for::<ErrorBody>()}}});
        let name: Vec<&str> = route
            .path
            .split(|c: char| !c.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty())
            .skip(1)
            .collect();
        let method = route.method.as_str().to_lowercase();
        let mut operation = json!({
            "operationId": format!("{method}_{}", name.join("_")),
            "summary": summary,
            "tags": [route.path.split('/').nth(2)],
            "security": [{"bearer": []}],
            "x-roles": route.roles,
            "parameters": in_path.chain(in_query).chain(once).collect::<Value>(),
            "responses": {status.to_string(): {"description": summary, "content": content}, "default": error},
        });
        if let (Some(operation), Some(content)) = (operation.as_object_mut(), body) {
            operation.insert("requestBody".into(), json!({"required": true, "content": content}));
        }
        if let Some(item) = self.paths.entry(&route.path).or_insert(json!({})).as_object_mut() {
            item.insert(method, operation);
        }
    }

    pub(crate) fn openapi(&self) -> Value {
        let probe = |summary: &str| json!({"get": {"summary": summary, "tags": ["health"], "security": [], "responses": {"200": {"description": "Yes"}}}});
        let mut paths = self.paths.clone();
        paths.extend([
            ("/health".into(), probe("Whether the process runs")),
            ("/ready".into(), probe("Whether it can reach its database")),
        ]);
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Ferrule control", "version": env!("CARGO_PKG_VERSION")},
            "paths": paths,
            "components": {
                "schemas": self.schemas.definitions(),
                "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer", "description": "An API key or a JWT"}},
            },
        })
    }
}

impl Route {
    pub(crate) fn placeholders(&self) -> impl Iterator<Item = &str> {
        self.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'))
    }
}
