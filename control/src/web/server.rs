//! Accepting connections, and letting them finish at shutdown.

use std::{net::SocketAddr, path::Path, sync::Arc, time::Duration};

use axum::Router;
use ferrule_api::http as transport;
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

use crate::{app::App, logs};

const MAX_CONNECTIONS: usize = 16_384;
/// Also how long an idle connection stays open.
const HEADER_WAIT: Duration = Duration::from_secs(75);
const HANDSHAKE_WAIT: Duration = Duration::from_secs(10);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);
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

    /// `router` is told whether there is TLS.
    pub(crate) async fn serve(
        self,
        app: App,
        router: impl FnOnce(&App, bool) -> Router,
        shutdown: impl Future<Output = ()>,
    ) {
        let mut shutdown = std::pin::pin!(shutdown);
        let (router, graceful, slots) = (
            router(&app, self.tls.is_some()),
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
