//! What every request and background task shares.

use std::{sync::Arc, time::Instant};

use ferrule_api::http::Http;

use tokio::sync::watch;

use crate::{
    bus::Bus,
    caches::Views,
    rate_limit::RateLimiter,
    store::Db,
    vault::Vault,
    vouchers::{Cluster, Provider},
};

pub(crate) type App = Arc<Shared>;

pub(crate) struct Shared {
    pub(crate) db: Db,
    pub(crate) bus: Bus,
    pub(crate) http: Http,
    pub(crate) provider: Option<Provider>,
    pub(crate) cluster: Option<Cluster>,
    pub(crate) rate_limiter: RateLimiter,
    pub(crate) views: Views,
    pub(crate) policies: crate::caches::Compiled,
    pub(crate) vault: Vault,
    pub(crate) started: Instant,
    pub(crate) stopping: watch::Sender<bool>,
}

impl Shared {
    /// Streams and long waits end on this, so that a shutdown need not cut them off.
    pub(crate) async fn until_stopping(&self) {
        let _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
    }
}
