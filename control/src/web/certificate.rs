//! A listener's certificate, read again as its files change.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use ferrule_api::http as transport;
use parking_lot::Mutex;
use rustls::{
    pki_types::{PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;

use crate::logs;

const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
    current: Mutex<Current>,
}

#[derive(Debug)]
struct Current {
    pair: Arc<CertifiedKey>,
    read_at: Instant,
    is_stale: bool,
}

pub(super) fn acceptor(chain: &Path, key: &Path) -> Result<TlsAcceptor, String> {
    let current =
        Mutex::new(Current { pair: read(chain, key)?, read_at: Instant::now(), is_stale: false });
    let builder = rustls::ServerConfig::builder_with_provider(transport::crypto())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    Ok(Arc::new(builder.with_no_client_auth().with_cert_resolver(Arc::new(Files {
        chain: chain.into(),
        key: key.into(),
        current,
    })))
    .into())
}

fn read(chain: &Path, key: &Path) -> Result<Arc<CertifiedKey>, String> {
    let key = PrivateKeyDer::from_pem_file(key)
        .map_err(|error| format!("cannot read a PEM key from {}: {error}", key.display()))?;
    let pair = CertifiedKey::from_der(transport::certificates(chain)?, key, &transport::crypto());
    pair.map(Arc::new)
        .map_err(|error| format!("the certificate and its key cannot be used: {error}"))
}

impl ResolvesServerCert for Files {
    /// Between the writing of the two files they do not fit, and the old pair serves on.
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let mut current = self.current.lock();
        if current.read_at.elapsed() > LOOK_EVERY {
            current.read_at = Instant::now();
            match read(&self.chain, &self.key) {
                Ok(pair) => (current.pair, current.is_stale) = (pair, false),
                Err(why) if !std::mem::replace(&mut current.is_stale, true) => {
                    logs::warning(&format!("the old certificate stays in use: {why}"))
                }
                Err(_) => {}
            }
        }
        Some(current.pair.clone())
    }
}
