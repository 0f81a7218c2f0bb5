//! The stylesheet, the script and the icon, from inside the binary.

use std::sync::LazyLock;

use axum::{Router, routing::get};
use ferrule_engine::Digest;
use http::{HeaderValue, StatusCode, header};

use crate::web::with_type;

const ASSETS: [(&str, &str, &str); 3] = [
    (
        "/assets/dashboard.css",
        "text/css; charset=utf-8",
        include_str!("../../assets/dashboard.css"),
    ),
    (
        "/assets/dashboard.js",
        "text/javascript; charset=utf-8",
        include_str!("../../assets/dashboard.js"),
    ),
    ("/assets/icon.svg", "image/svg+xml", include_str!("../../assets/icon.svg")),
];

/// In each asset's address, so that a browser may keep it for good.
pub(super) static VERSION: LazyLock<String> = LazyLock::new(|| {
    format!("{:.12}", Digest::of(&ASSETS.map(|(.., content)| content.as_bytes())))
});

pub(super) fn router() -> Router {
    ASSETS.into_iter().fold(Router::new(), |router, (path, media_type, content)| {
        router.route(
            path,
            get(async move || {
                let mut response = with_type(StatusCode::OK, media_type, content);
                response.headers_mut().insert(
                    header::CACHE_CONTROL,
                    HeaderValue::from_static("public, max-age=31536000, immutable"),
                );
                response
                    .headers_mut()
                    .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
                response
            }),
        )
    })
}
