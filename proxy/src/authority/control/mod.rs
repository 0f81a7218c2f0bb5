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
    thread::{self, JoinHandle},
    time::Duration,
};

use ferrule_api::{Client, sidecar::Attach};
use ferrule_engine::{Policy, Run};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Notify, oneshot, watch},
    time::timeout,
};

use self::{cache::Cache, standing::Standing};
use super::{Halt, policy_file::Reload};
use crate::{
    Home,
    journal::{Destination, Journal},
    log::note,
};

/// How long starting and ending wait for control.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
const HAND_OVER: Duration = Duration::from_secs(2);

pub(crate) struct Settings {
    pub(crate) client: Client,
    pub(crate) destination: Destination,
    pub(crate) trust_key: Option<String>,
}

pub(crate) struct Control {
    link: Arc<Link>,
    runtime: Handle,
    thread: Mutex<Option<(oneshot::Sender<()>, JoinHandle<()>)>>,
}

/// What the gate's thread and control's share.
struct Link {
    client: Client,
    destination: Destination,
    journal: Arc<Journal>,
    cache: Cache,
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
        let Settings { client, destination, trust_key } = settings;
        let (first_contact, contacted) = mpsc::sync_channel(1);
        let link = Arc::new(Link {
            cache: Cache::new(home, &destination),
            standing: Mutex::new(Standing::new(trust_key)?),
            client,
            destination,
            journal,
            run,
            run_id,
            is_attached: watch::Sender::new(false),
            first_contact,
            policy_changed: Notify::new(),
            books: leases::Books::default(),
            shipped: AtomicU64::new(0),
            unanswered_claims: Default::default(),
        });
        link.restore();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| error.to_string())?;
        let (handle, (stop, stopped), shared) =
            (runtime.handle().clone(), oneshot::channel(), link.clone());
        let thread = thread::Builder::new().name("control".into()).spawn(move || {
            runtime.block_on(shared.work_until(stopped));
            runtime.shutdown_background();
        });
        let thread = Mutex::new(Some((stop, thread.map_err(|error| error.to_string())?)));
        contacted.recv_timeout(FIRST_CONTACT).unwrap_or(Ok(()))?;
        if link.run_id.get().is_none() {
            link.resume_cached_run(None);
        }
        Ok(Self { link, runtime: handle, thread })
    }

    pub(super) fn policy(&self) -> Arc<Policy> {
        self.link.standing.lock().policy.clone()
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
    pub(super) fn hand_over(&self) {
        if let Some((stop, thread)) = self.thread.lock().take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Link {
    async fn work_until(&self, stopped: oneshot::Receiver<()>) {
        tokio::select! {
            _ = async { tokio::join!(self.follow(), self.keep_cache_fresh(), self.keep_reporting(), self.keep_shipping(), self.adopt_abandoned()) } => {}
            _ = stopped => {}
        }
        self.keep_standing();
        let last_words = async {
            if self.run_id.get().is_none() {
                return Err("control was never reached".into());
            }
            let _ = self.report(true).await;
            self.ship_the_rest().await
        };
        if let Err(why) =
            timeout(HAND_OVER, last_words).await.unwrap_or(Err("control is slow".into()))
        {
            note!("the agent's next proxy here will ship the rest of the journal ({why})");
        }
    }

    fn introduction(&self, stream_id: &str, run_id: Option<String>) -> Attach {
        Attach {
            sidecar_id: stream_id.into(),
            agent: self.destination.agent.clone(),
            run_id,
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }

    fn path(&self, rest: &str) -> String {
        format!("/v1/sidecars/{}/{rest}", self.journal.stream_id())
    }

    async fn attached(&self) {
        let _ = self.is_attached.subscribe().wait_for(|attached| *attached).await;
    }
}
