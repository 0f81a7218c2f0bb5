//! Accepting connections, and letting them finish at shutdown.

use std::{collections::BTreeMap, net::SocketAddr, path::Path, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::Request,
    routing::{MethodFilter, MethodRouter, get},
};
use bytes::Bytes;
use ferrule_api::http as transport;
use http::{HeaderMap, StatusCode};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::{GracefulShutdown, Watcher},
    service::TowerToHyperService,
};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

use super::{
    all_routes,
    dispatch::{dispatch, finish, request_id},
    docs, output,
};
use crate::{app::App, error::Error, logs, store::sql};

const MAX_CONNECTIONS: usize = 16_384;
/// Also how long an idle connection stays open.
const HEADER_WAIT: Duration = Duration::from_secs(75);
const HANDSHAKE_WAIT: Duration = Duration::from_secs(10);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);
const READY_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Server {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Server {
    pub(crate) async fn bind(
        address: SocketAddr,
        tls: Option<(&Path, &Path)>,
    ) -> Result<Self, String> {
        let tls = tls.map(|(chain, key)| super::certificate::acceptor(chain, key)).transpose()?;
        Ok(Self { socket: transport::listen(address)?, tls })
    }

    pub(crate) fn url(&self) -> Result<String, String> {
        let address = self.socket.local_addr().map_err(|error| error.to_string())?;
        Ok(format!("http{}://{address}", if self.tls.is_some() { "s" } else { "" }))
    }

    pub(crate) fn warn_if_exposed(&self) {
        if self.tls.is_none()
            && self.socket.local_addr().is_ok_and(|address| !address.ip().is_loopback())
        {
            logs::warning(
                "keys cross the network in clear; give --tls-cert and --tls-key, or put TLS in front",
            );
        }
    }

    pub(crate) async fn serve(self, app: App, more: Router, shutdown: impl Future<Output = ()>) {
        let mut shutdown = std::pin::pin!(shutdown);
        let (router, graceful, slots) = (
            router(&app, self.tls.is_some()).merge(more),
            GracefulShutdown::new(),
            Arc::new(Semaphore::new(MAX_CONNECTIONS)),
        );
        loop {
            let accept =
                async { (slots.clone().acquire_owned().await, self.socket.accept().await) };
            let (slot, accepted) = tokio::select! {
                accepted = accept => accepted,
                () = &mut shutdown => break,
            };
            let Ok((stream, _)) = accepted
                .inspect_err(|error| logs::error(&format!("cannot accept a connection: {error}")))
            else {
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let (router, watcher, tls) = (router.clone(), graceful.watcher(), self.tls.clone());
            tokio::spawn(async move {
                let _slot = slot;
                let Some(tls) = tls else { return converse(stream, router, watcher).await };
                if let Ok(Ok(stream)) = timeout(HANDSHAKE_WAIT, tls.accept(stream)).await {
                    converse(stream, router, watcher).await;
                }
            });
        }
        drop(self.socket);
        app.stopping.send_replace(true);
        let _ = timeout(SHUTDOWN_GRACE, graceful.shutdown()).await;
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    watcher: Watcher,
) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_WAIT);
    let _ = watcher
        .watch(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)))
        .await;
}

fn router(app: &App, has_tls: bool) -> Router {
    let routes = all_routes();
    let document = routes.openapi();
    let pages = crate::dashboard::router(app, super::Api(routes.routes.clone()), has_tls);
    let mut by_path: BTreeMap<String, MethodRouter> = BTreeMap::new();
    for route in routes.routes {
        let (app, methods) = (app.clone(), by_path.entry(route.path.clone()).or_default());
        let filter = MethodFilter::try_from(route.method.clone()).unwrap_or(MethodFilter::GET);
        *methods = std::mem::take(methods)
            .on(filter, move |request: Request| dispatch(app, route, request));
    }
    let fixed = |media_type: &'static str, body: Bytes| {
        get(async move |headers: HeaderMap| {
            finish(Ok(output::with_type(StatusCode::OK, media_type, body)), request_id(&headers))
        })
    };
    let (app, counted) = (app.clone(), app.clone());
    let metrics = async move || {
        output::with_type(
            StatusCode::OK,
            ferrule_api::telemetry::metrics::MEDIA_TYPE,
            crate::metrics::render(&counted).await,
        )
    };
    let ready = async move |headers: HeaderMap| {
        let reached = timeout(READY_WAIT, sql!("SELECT 1 FROM tenants LIMIT 1").run(&app.db)).await;
        let reached = reached
            .map_err(Error::unavailable)
            .flatten()
            .map_err(|error| Error::unavailable(error.message));
        finish(
            reached.map(|_| output::json(StatusCode::OK, r#"{"status":"ready"}"#)),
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
