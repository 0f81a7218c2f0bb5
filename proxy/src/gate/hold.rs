//! The calls that wait for a person's verdict. One whose wait is ended is answered as pending.

use std::{collections::HashMap, time::Duration};

use ferrule_api::approvals::{Approval, Status};
use ferrule_engine::Digest;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Gate;
use crate::mcp::Id;

#[derive(Default)]
pub(super) struct Holds(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// The one call that waits on each request for approval. Dropping a sender ends its wait.
    calls: HashMap<Digest, (Id, oneshot::Sender<()>)>,
    closed: bool,
}

impl Gate {
    /// A repeat takes over the wait. Its client has likely given up on the earlier call, which
    /// would otherwise use the approval for a result that nobody reads.
    pub(super) async fn verdict_on(&self, approval: &Approval, id: &Id, hold: Duration) -> Status {
        let (waiting, ended) = oneshot::channel();
        {
            let mut holds = self.holds.0.lock();
            if holds.closed {
                return Status::Pending;
            }
            holds.calls.retain(|_, (_, waiting)| !waiting.is_closed());
            holds.calls.insert(approval.request_hash, (id.clone(), waiting));
        }
        tokio::select! {
            biased;
            _ = ended => Status::Pending,
            status = self.authority.verdict_on(approval) => status,
            () = tokio::time::sleep(hold) => Status::Pending,
        }
    }

    /// For a cancellation that no session ties to its request. Another client's call with that id
    /// loses only its wait.
    pub(super) fn end_holds_of(&self, cancelled: &Id) {
        self.holds.0.lock().calls.retain(|_, (id, _)| id != cancelled);
    }

    /// The only client has left, so an approval from now on must start nothing.
    pub(crate) fn stop_holding(&self) {
        self.with_members().for_each(|gate| {
            *gate.holds.0.lock() = Waiting { calls: HashMap::new(), closed: true }
        });
    }
}

pub(super) fn announce(approval: &Approval) {
    crate::log::note!(
        "`{}` waits for approval: ferrule approval approve {}",
        approval.subject(),
        approval.id
    );
}
