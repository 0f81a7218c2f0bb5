//! `/health`, `/ready` and `/metrics` on an address of their own, which reaches no tool.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use ferrule_api::telemetry::metrics;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{sync::Semaphore, time::timeout};

use crate::log::note;

const MAX_CONNECTIONS: usize = 64;
/// Each connection serves one request, so that idle ones cannot crowd a probe out for long.
const CONNECTION_LASTS: Duration = Duration::from_secs(3);

/// `look` brings the gauges up to date, and says why the process is not ready.
pub fn serve(
    address: SocketAddr,
    look: impl Fn() -> Option<&'static str> + Send + Sync + 'static,
) -> Result<(), String> {
    let (socket, look, slots) = (
        ferrule_api::http::listen(address)?,
        Arc::new(look),
        Arc::new(Semaphore::new(MAX_CONNECTIONS)),
    );
    note!("status on http://{}", socket.local_addr().unwrap_or(address));
    tokio::spawn(async move {
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let Ok((stream, _)) = socket.accept().await else {
                tokio::time::sleep(CONNECTION_LASTS / 10).await;
                continue;
            };
            let look = look.clone();
            tokio::spawn(async move {
                let service = service_fn(|request: Request<_>| {
                    std::future::ready(Ok::<_, Infallible>(answer(request.uri().path(), look())))
                });
                let _ = timeout(
                    CONNECTION_LASTS,
                    http1::Builder::new()
                        .keep_alive(false)
                        .serve_connection(TokioIo::new(stream), service),
                )
                .await;
                drop(slot);
            });
        }
    });
    Ok(())
}

fn answer(path: &str, why_not_ready: Option<&str>) -> Response<Full<Bytes>> {
    let (status, body) = match (path, why_not_ready) {
        ("/health", _) | ("/ready", None) => (StatusCode::OK, "ok\n".into()),
        ("/ready", Some(why)) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
        ("/metrics", _) => (StatusCode::OK, metrics::render()),
        _ => (StatusCode::NOT_FOUND, "this address serves /health, /ready and /metrics\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(metrics::MEDIA_TYPE));
    response
}
