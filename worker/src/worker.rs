//! What the runs in one process share.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    time::Duration,
};

use ferrule_api::Client;
use ferrule_proxy::driven::Host;
use tokio::sync::oneshot;

pub(crate) struct Worker {
    pub(crate) client: Client,
    pub(crate) host: Host,
    pub(crate) max_retries: u32,
    pub(crate) retry_delay: Duration,
    /// No further step is begun.
    pub(crate) is_stopping: Cell<bool>,
    pub(crate) name: String,
    pub(crate) lease_ms: u32,
    /// By lease. Dropping a sender cuts its run short.
    pub(crate) held: RefCell<HashMap<String, oneshot::Sender<()>>>,
}
