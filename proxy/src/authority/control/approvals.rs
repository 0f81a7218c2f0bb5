//! Asking control for a person's verdict. Control hands an approval to one claim only.

use std::{collections::HashMap, time::Duration};

use ferrule_api::{
    approvals::{Approval, Claim, GiveBack, Status},
    id,
};
use ferrule_engine::Digest;
use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::{Control, Link};
use crate::{
    authority::{Claimed, Error, approvals::Petition},
    log::note,
};

const CLAIM_WAIT: Duration = Duration::from_secs(10);
const GIVE_BACK_WAIT: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_millis(250);
const MAX_UNANSWERED: usize = 1024;

/// The ids of claims that may have used an approval without hearing so. A repeat of the call
/// takes its id over, and with it that approval.
pub(super) type Unanswered = Mutex<HashMap<Digest, String>>;

impl Control {
    pub(in crate::authority) async fn claim(
        &self,
        petition: &Petition<'_>,
    ) -> Result<Claimed, Error> {
        let (link, request_hash) = (self.link.clone(), petition.decision.request_hash);
        let earlier = link.unanswered_claims.lock().remove(&request_hash);
        let claim_id = earlier.map_or_else(|| id::new("clm"), Ok)?;
        let claim = Claim::of(claim_id, petition.call, petition.decision, petition.lasts);
        let (answer, answered) = oneshot::channel();
        self.runtime.spawn(async move {
            if let Err(Ok(unwanted)) = answer.send(link.claim(claim).await) {
                link.give_back(unwanted).await;
            }
        });
        answered.await.unwrap_or(Err(Error::Refused("the proxy is ending".into())))
    }

    pub(in crate::authority) async fn verdict_on(&self, approval: &Approval) -> Status {
        let (link, path) =
            (self.link.clone(), self.link.path(&format!("approvals/{}", approval.id)));
        let (mut answer, answered) = oneshot::channel();
        self.runtime.spawn(async move {
            let verdict = async {
                loop {
                    match link.client.get::<Approval>(&path, &()).await {
                        Ok(approval) if approval.status != Status::Pending => {
                            return approval.status;
                        }
                        _ => sleep(RETRY).await,
                    }
                }
            };
            tokio::select! {
                status = verdict => answer.send(status).unwrap_or(()),
                () = answer.closed() => {}
            }
        });
        answered.await.unwrap_or(Status::Pending)
    }

    pub(in crate::authority) fn give_back(&self, claimed: Claimed) {
        let link = self.link.clone();
        self.runtime.spawn(async move { link.give_back(claimed).await });
    }
}

impl Link {
    async fn claim(&self, claim: Claim) -> Result<Claimed, Error> {
        match timeout(CLAIM_WAIT, self.client.post(&self.path("approvals"), &claim)).await {
            Ok(Ok(approval)) => Ok(Claimed { approval, claim_id: claim.claim_id }),
            failed => {
                self.remember(claim.request_hash, claim.claim_id);
                Err(Error::Refused(match failed {
                    Ok(Err(refusal)) if refusal.status().is_some() => {
                        format!("it needs approval, and control says: {refusal}")
                    }
                    _ => "it needs approval, and control cannot be reached".into(),
                }))
            }
        }
    }

    async fn give_back(&self, Claimed { approval, claim_id }: Claimed) {
        if approval.status == Status::Approved {
            let path = self.path(&format!("approvals/{}/give-back", approval.id));
            let given = GiveBack { claim_id };
            let returned = async {
                while self.client.post::<Approval>(&path, &given).await.is_err() {
                    sleep(4 * RETRY).await;
                }
            };
            if timeout(GIVE_BACK_WAIT, returned).await.is_err() {
                note!(
                    "{} was not used, but control could not be told; it must be asked for again",
                    approval.id
                );
            }
        }
    }

    fn remember(&self, request: Digest, claim_id: String) {
        let mut unanswered = self.unanswered_claims.lock();
        if unanswered.len() < MAX_UNANSWERED {
            unanswered.insert(request, claim_id);
        }
    }
}
