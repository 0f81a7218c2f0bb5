//! The one gate that every message passes, whatever the transports on either side.

mod actions;
mod admit;
mod catalog;
mod cleared;
mod decide;
mod deliver;
mod elicit;
mod govern;
mod hold;
mod lookup;
mod model;
mod observe;
mod outputs;
mod person;
mod record;
mod role;
mod session;
mod watch;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

pub(crate) use actions::{Actions, Trouble};
pub(crate) use admit::{Admission, Arrival, Peers};
use catalog::Catalog;
pub(crate) use cleared::{Cleared, Request};
pub(crate) use deliver::{Delivery, Inbound, Topic};
pub(crate) use model::ModelTicket;
pub(crate) use record::Outcome;
pub use role::{current_role, in_role};
pub(crate) use session::{OwnAnswer, Session};

use crate::{
    attest,
    authority::{Authority, Identity},
    journal::Journal,
    limits::Limits,
};

/// What all clients of one server share.
pub(crate) struct Gate {
    pub(crate) limits: Limits,
    identity: Identity,
    /// Set for the gate in front of several servers, which leaves every decision to theirs.
    members: Option<Vec<Arc<Gate>>>,
    pub(crate) authority: Arc<Authority>,
    journal: Arc<Journal>,
    catalog: Catalog,
    holds: hold::Holds,
    prompts: elicit::Prompts,
    /// Whether the server is on HTTP and its client is not, so that headers must be derived.
    derives_headers: bool,
    journal_failing: AtomicBool,
    /// The number of the latest call's record, or 0.
    last_call: AtomicU64,
}

impl Gate {
    pub(crate) fn new(
        identity: Identity,
        authority: Arc<Authority>,
        journal: Arc<Journal>,
        limits: Limits,
        derives_headers: bool,
    ) -> Self {
        let (catalog, holds, prompts, journal_failing, last_call) = Default::default();
        Self {
            members: None,
            limits,
            identity,
            authority,
            journal,
            catalog,
            holds,
            prompts,
            derives_headers,
            journal_failing,
            last_call,
        }
    }

    pub(crate) fn in_front_of(self, members: Vec<Arc<Self>>) -> Self {
        Self { members: Some(members), ..self }
    }

    pub(crate) fn server(&self) -> &str {
        &self.identity.server
    }

    fn is_front(&self) -> bool {
        self.members.is_some()
    }

    fn governs(&self, method: ferrule_engine::Method) -> bool {
        !self.is_front() && self.authority.governs(method)
    }

    fn with_members(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.members.iter().flatten().map(|gate| &**gate))
    }

    pub(crate) fn close(&self) {
        self.journal.close();
        self.authority.close();
    }

    /// For a worker, whose other runs must not wait for the disk meanwhile.
    pub(crate) async fn close_driven(self: Arc<Self>) {
        let gate = self.clone();
        let _ = tokio::task::spawn_blocking(move || {
            (gate.journal.close(), gate.authority.keep_baseline())
        })
        .await;
        self.authority.hand_over().await;
    }

    pub(crate) fn forget_definitions(&self) {
        self.catalog.forget();
    }

    /// A proxy that is not ready gets no calls, so here the journal is tried again.
    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        if self.journal_failing.load(Ordering::Relaxed)
            && self.append("resumed", &self.identity).is_none()
        {
            return Some("the journal cannot be written");
        }
        // A paused agent is better told so than cut off.
        self.authority
            .halt()
            .filter(|halt| halt.reason == ferrule_engine::Reason::PolicyUnavailable)
            .map(|halt| halt.why)
    }
}
