//! HTTP: what every route has in common. A route is declared once, and its checks and its part
//! of the OpenAPI document both follow from that.

mod certificate;
mod dispatch;
pub(crate) mod docs;
mod idempotency;
mod input;
mod inside;
mod output;
mod ownership;
mod routes;
mod server;

pub(crate) use dispatch::{Ctx, dispatch, finish, read_body, request_id};
pub(crate) use idempotency::forget_old_requests;
pub(crate) use input::{Body, List, OptionalBody, Query, Upload};
pub(crate) use inside::Api;
pub(crate) use output::{Created, JSON_LINES, Json, Stream, json, with_type};
pub(crate) use ownership::find_id;
pub(crate) use routes::Routes;
pub(crate) use server::Server;
