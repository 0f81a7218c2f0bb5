//! HTTP and TLS, set up one way for all of Ferrule.

use std::{
    error::Error,
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    path::Path,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, builderstates::WantsProtocols1};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::{
    ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio::{
    net::{TcpListener, TcpSocket},
    time::timeout,
};

const TCP_KEEP_ALIVE: Duration = Duration::from_secs(30);
/// A fleet connects all at once after a restart.
const BACKLOG: u32 = 4096;
const POOL_IDLE: Duration = Duration::from_secs(30);

pub type Connector = HttpsConnector<HttpConnector>;

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc"
)]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = crate::document_bytes(path)
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
        Ok(none) if none.is_empty() => {
            Err(format!("{} holds no certificate; it must be PEM", path.display()))
        }
        Ok(certificates) => Ok(certificates),
    }
}

/// Reading the system's roots takes milliseconds, which a plain HTTP server need not cost.
pub fn connector(system_roots: bool, ca_file: Option<&Path>) -> Result<Connector, String> {
    Ok(with_tls(system_roots, ca_file)?.enable_http1().wrap_connector(tcp()))
}

fn with_tls(
    system_roots: bool,
    ca_file: Option<&Path>,
) -> Result<HttpsConnectorBuilder<WantsProtocols1>, String> {
    let mut roots = RootCertStore::empty();
    if system_roots {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    if let Some(path) = ca_file
        && roots.add_parsable_certificates(certificates(path)?).0 == 0
    {
        return Err(format!("{} holds no certificate that can be used", path.display()));
    }
    let tls = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
    let tls =
        tls.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth();
    Ok(HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http())
}

fn tcp() -> HttpConnector {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(TCP_KEEP_ALIVE));
    tcp
}

pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}

/// A client that follows no redirect, so a credential goes only where it was addressed.
#[derive(Clone, Debug)]
pub struct Http(Client<Connector, Full<Bytes>>);

impl Http {
    /// `FERRULE_CA_FILE` adds a CA.
    pub fn new(system_roots: bool) -> Result<Self, String> {
        Self::trusting(system_roots, None)
    }

    /// `ca_file` comes in place of that variable.
    pub fn trusting(system_roots: bool, ca_file: Option<&Path>) -> Result<Self, String> {
        let named = std::env::var_os("FERRULE_CA_FILE");
        let connector = connector(system_roots, ca_file.or(named.as_deref().map(Path::new)))?;
        Ok(Self(
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(POOL_IDLE)
                .build(connector),
        ))
    }

    /// HTTP/2 alone, as gRPC has it.
    pub(crate) fn second_version(
        system_roots: bool,
        ca_file: Option<&Path>,
    ) -> Result<Self, String> {
        let connector = with_tls(system_roots, ca_file)?.enable_http2().wrap_connector(tcp());
        Ok(Self(Client::builder(TokioExecutor::new()).http2_only(true).build(connector)))
    }

    /// Waits for the response to begin.
    pub async fn open(
        &self,
        request: Request<Bytes>,
        wait: Duration,
    ) -> Result<Response<Incoming>, String> {
        let response = timeout(wait, self.0.request(request.map(Full::new))).await;
        response
            .map_err(|_| format!("no answer within {wait:?}"))?
            .map_err(|error| root_cause(&error))
    }
}

pub async fn read_whole(body: Incoming, limit: usize, wait: Duration) -> Result<Bytes, String> {
    let whole = timeout(wait, Limited::new(body, limit).collect()).await;
    Ok(whole
        .map_err(|_| format!("the answer took over {wait:?}"))?
        .map_err(|error| root_cause(&*error))?
        .to_bytes())
}

pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.trim_start_matches("localhost").trim_start_matches(':').parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let resolved = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    resolved.ok_or("write a port, or an address and a port such as 127.0.0.1:8931")
}

pub fn listen(address: SocketAddr) -> Result<TcpListener, String> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this would let another program take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|error| format!("cannot listen on {address}: {error}"))
}
