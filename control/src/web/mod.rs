//! HTTP: what every route has in common. A route is declared once, and its checks and its part
//! of the OpenAPI document both follow from that.

mod certificate;
mod dispatch;
mod docs;
mod idempotency;
mod input;
mod inside;
mod output;
mod ownership;
mod rate_limit;
mod routes;
mod server;

pub(crate) use dispatch::{Ctx, finish, read_body, request_id};
pub(crate) use idempotency::forget_old_requests;
pub(crate) use input::{Body, List, OptionalBody, Query, Upload};
pub(crate) use inside::Api;
pub(crate) use output::{Created, JSON_LINES, Json, Stream, with_type};
pub(crate) use rate_limit::RateLimiter;
pub(crate) use routes::Routes;
pub(crate) use server::Server;

fn all_routes() -> Routes {
    let mut routes = Routes::default();
    crate::runs::routes(&mut routes);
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
    crate::usage::routes(&mut routes);
    crate::logs::routes(&mut routes);
    crate::sidecars::routes(&mut routes);
    crate::webhooks::routes(&mut routes);
    crate::auth::routes(&mut routes);
    crate::tenants::routes(&mut routes);
    routes
}
