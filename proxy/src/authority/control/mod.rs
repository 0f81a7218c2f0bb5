//! The control authority. All that touches the network runs on a thread of its own, so a call
//! waits for control only when it needs a person, or its slice of a budget has run out.

mod approvals;
mod cache;
mod follow;
mod leases;
mod shipping;
mod standing;

use std::{
    sync::{Arc, OnceLock, atomic::AtomicU64, mpsc},
    thread,
    time::Duration,
};

use ferrule_api::{Client, sidecar::Attach};
use ferrule_engine::{Digest, Policy, Run};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Notify, oneshot, watch},
    time::timeout,
};

pub(crate) use self::shipping::adopt_workers_journals;
use self::{cache::Cache, standing::Standing};
use super::{Halt, policy_file::Reload};
use crate::{
    Home,
    journal::{Destination, Journal, Outbox},
    log::note,
};

/// How long starting and ending wait for control.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
const HAND_OVER: Duration = Duration::from_secs(2);
/// No client waits for a worker's run to close.
const WORKERS_HAND_OVER: Duration = Duration::from_secs(20);

pub(crate) struct Settings {
    pub(crate) client: Client,
    pub(crate) destination: Destination,
    pub(crate) trust_key: Option<String>,
    /// A policy that narrows whatever control sends.
    pub(crate) allowlist: Option<String>,
    /// A worker's, on the run.
    pub(crate) lease_id: Option<String>,
    /// For a journal that will not outlive the proxy.
    pub(crate) flush_for: Option<Duration>,
    /// The same for all wrappers of one client.
    pub(crate) client_id: Option<String>,
}

pub(crate) struct Control {
    link: Arc<Link>,
    runtime: Handle,
    /// Dropping the sender ends the link's work, and the receiver hears when that is done.
    work: Mutex<Option<(oneshot::Sender<()>, oneshot::Receiver<()>)>>,
}

/// What the gate's thread and control's share.
struct Link {
    client: Client,
    destination: Destination,
    journal: Arc<Journal>,
    lease_id: Option<String>,
    client_id: Option<String>,
    flush_for: Option<Duration>,
    /// A worker has none, as it can do nothing without control anyway.
    cache: Option<Cache>,
    outbox: tokio::sync::Mutex<Outbox>,
    standing: Mutex<Standing>,
    /// Never locked before `standing`.
    run: Arc<Mutex<Run>>,
    run_id: Arc<OnceLock<String>>,
    is_attached: watch::Sender<bool>,
    /// Takes the outcome of the first attempt to attach and get budget.
    first_contact: mpsc::SyncSender<Result<(), String>>,
    policy_changed: Notify,
    books: leases::Books,
    shipped: AtomicU64,
    unanswered_claims: approvals::Unanswered,
}

impl Control {
    /// Fails if control answers with a refusal. If it does not answer, the cache stands in.
    pub(super) fn start(
        home: &Home,
        settings: Settings,
        journal: Arc<Journal>,
        run: Arc<Mutex<Run>>,
        run_id: Arc<OnceLock<String>>,
    ) -> Result<Self, String> {
        let (cache, (first_contact, contacted)) =
            (Cache::new(home, &settings.destination), mpsc::sync_channel(1));
        let link = Link::new(settings, Some(cache), journal, run, run_id, first_contact)?;
        link.restore();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| error.to_string())?;
        let ((stop, stopped), (finish, finished)) = (oneshot::channel(), oneshot::channel());
        let (handle, shared, home) = (runtime.handle().clone(), link.clone(), home.clone());
        let thread = thread::Builder::new().name("control".into()).spawn(move || {
            let upkeep = async {
                _ = tokio::join!(shared.keep_cache_fresh(), shared.adopt_abandoned(&home))
            };
            runtime.block_on(shared.work_until(
                stopped,
                upkeep,
                shared.flush_for.unwrap_or(HAND_OVER),
            ));
            runtime.shutdown_background();
            finish.send(())
        });
        thread.map_err(|error| error.to_string())?;
        contacted.recv_timeout(FIRST_CONTACT).unwrap_or(Ok(()))?;
        if link.run_id.get().is_none() {
            link.resume_cached_run(None);
        }
        Ok(Self { link, runtime: handle, work: Mutex::new(Some((stop, finished))) })
    }

    /// For one of a worker's many runs: on the caller's thread, and only once control has answered.
    pub(super) async fn drive(
        settings: Settings,
        journal: Arc<Journal>,
        run: Arc<Mutex<Run>>,
        run_id: Arc<OnceLock<String>>,
    ) -> Result<Self, String> {
        let link = Link::new(settings, None, journal, run, run_id, mpsc::sync_channel(1).0)?;
        link.begin_leasing(false);
        link.attach().await.map_err(|error| error.to_string())?;
        let ((stop, stopped), (finish, finished), shared) =
            (oneshot::channel(), oneshot::channel(), link.clone());
        tokio::spawn(async move {
            shared.work_until(stopped, async {}, WORKERS_HAND_OVER).await;
            finish.send(())
        });
        Ok(Self { link, runtime: Handle::current(), work: Mutex::new(Some((stop, finished))) })
    }

    pub(super) fn policy(&self) -> Arc<Policy> {
        self.link.standing.lock().policy.clone()
    }

    /// Whether control is connected, and how many records it lacks.
    pub(super) fn contact(&self) -> (bool, u64) {
        let shipped = self.link.shipped.load(std::sync::atomic::Ordering::Relaxed);
        (*self.link.is_attached.borrow(), self.link.journal.last_seq().saturating_sub(shipped))
    }

    pub(super) fn has_accepted(&self, server: &str, digest: Digest) -> bool {
        let standing = self.link.standing.lock();
        let mut accepted =
            standing.in_force.iter().flat_map(|in_force| &in_force.bundle.accepted_definitions);
        accepted.any(|it| it.server == server && it.digest == digest)
    }

    pub(super) fn halt(&self) -> Option<Halt> {
        self.link.standing.lock().halt()
    }

    pub(super) async fn policy_changed(&self) {
        self.link.policy_changed.notified().await;
    }

    pub(super) fn take_reload(&self) -> Option<Reload> {
        self.link.standing.lock().news.take()
    }

    /// For when the journal has been closed.
    pub(super) async fn hand_over(&self) {
        if let Some(finished) = self.stop() {
            let _ = finished.await;
        }
    }

    /// The same, from outside a runtime.
    pub(super) fn hand_over_and_wait(&self) {
        self.stop().map(oneshot::Receiver::blocking_recv);
    }

    fn stop(&self) -> Option<oneshot::Receiver<()>> {
        self.work.lock().take().map(|(_stop, finished)| finished)
    }
}

impl Link {
    fn new(
        settings: Settings,
        cache: Option<Cache>,
        journal: Arc<Journal>,
        run: Arc<Mutex<Run>>,
        run_id: Arc<OnceLock<String>>,
        first_contact: mpsc::SyncSender<Result<(), String>>,
    ) -> Result<Arc<Self>, String> {
        let Settings { client, destination, trust_key, allowlist, lease_id, client_id, flush_for } =
            settings;
        Ok(Arc::new(Self {
            standing: Mutex::new(Standing::new(trust_key, allowlist)?),
            outbox: journal.outbox().into(),
            client,
            destination,
            journal,
            lease_id,
            client_id,
            flush_for,
            cache,
            run,
            run_id,
            is_attached: watch::Sender::new(false),
            first_contact,
            policy_changed: Notify::new(),
            books: leases::Books::default(),
            shipped: AtomicU64::new(0),
            unanswered_claims: Default::default(),
        }))
    }

    async fn work_until(
        &self,
        stopped: oneshot::Receiver<()>,
        upkeep: impl Future<Output = ()>,
        patience: Duration,
    ) {
        tokio::select! {
            _ = async { tokio::join!(self.follow(), self.keep_reporting(), self.keep_shipping(), upkeep) } => {}
            _ = stopped => {}
        }
        self.keep_standing();
        let last_words = async {
            if self.run_id.get().is_none() {
                return Err("control was never reached".into());
            }
            let _ = self.report(true).await;
            loop {
                match self.ship_the_rest().await {
                    Err(_) if self.flush_for.is_some() => tokio::time::sleep(HAND_OVER / 8).await,
                    shipped => return shipped,
                }
            }
        };
        if let Err(why) =
            timeout(patience, last_words).await.unwrap_or(Err("control is slow".into()))
        {
            note!("the agent's next proxy here will ship the rest of the journal ({why})");
        }
    }

    fn path(&self, rest: &str) -> String {
        format!("/v1/sidecars/{}/{rest}", self.journal.stream_id())
    }

    async fn attached(&self) {
        let _ = self.is_attached.subscribe().wait_for(|attached| *attached).await;
    }
}

fn introduction(stream_id: &str, destination: &Destination, lease_id: Option<String>) -> Attach {
    Attach {
        sidecar_id: stream_id.into(),
        agent: destination.agent.clone(),
        run_id: destination.run.clone(),
        lease_id,
        client_id: None,
        host: crate::platform::host_name(),
        version: env!("CARGO_PKG_VERSION").into(),
    }
}
