//! The API as the dashboard calls it: the same routes and checks, with no network between.

use std::sync::Arc;

use bytes::Bytes;
use ferrule_api::access::Role;

use super::{dispatch::enter, routes::Route};
use crate::{
    app::App,
    caller::Caller,
    error::{Error, Result},
};

pub(crate) struct Api(pub(crate) Vec<Arc<Route>>);

impl Api {
    /// `line` is a method and a path, with or without a query.
    pub(crate) fn allows(&self, role: Role, line: &str) -> bool {
        self.route(line).is_some_and(|route| route.roles.contains(&role))
    }

    pub(crate) async fn call(
        &self,
        app: &App,
        caller: &Caller,
        line: &str,
        body: Vec<u8>,
    ) -> Result<Bytes> {
        let route = self.route(line).ok_or_else(|| Error::not_found("there is no such page"))?;
        let request = http::Request::builder()
            .method(&route.method)
            .uri(line.split_once(' ').unwrap_or_default().1)
            .body(body.into());
        let response =
            enter(app.clone(), caller.clone(), route, request.map_err(Error::bad_request)?).await?;
        axum::body::to_bytes(response.into_body(), usize::MAX).await.map_err(Error::internal)
    }

    fn route(&self, line: &str) -> Option<&Route> {
        let (method, target) = line.split_once(' ')?;
        let given: Vec<&str> = target.split('?').next()?.split('/').collect();
        let fits = |route: &&Route| {
            route.method == method
                && route.path.split('/').count() == given.len()
                && route
                    .path
                    .split('/')
                    .zip(&given)
                    .all(|(part, given)| part == *given || part.starts_with('{'))
        };
        self.0
            .iter()
            .map(|route| &**route)
            .filter(fits)
            .min_by_key(|route| route.placeholders().count())
    }
}
