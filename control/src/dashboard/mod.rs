//! The dashboard. A page is drawn from what the API answers its visitor, so it can show and do
//! nothing that their role could not.

mod assets;
mod frame;
mod pages;
mod serve;
mod sign_in;
mod ui;
mod visit;

use std::sync::Arc;

use axum::Router;

use crate::{app::App, web::Api};

struct Site {
    app: App,
    api: Api,
    has_tls: bool,
}

pub(crate) fn router(app: &App, api: Api, has_tls: bool) -> Router {
    let site = Arc::new(Site { app: app.clone(), api, has_tls });
    let mut pages = serve::Pages::new(site.clone());
    pages::add_all(&mut pages);
    pages.into_router().merge(sign_in::router(&site)).merge(assets::router())
}
