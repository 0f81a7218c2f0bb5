//! Sending journals to control: this proxy's, and those that the agent's earlier proxies left.

use std::{
    error::Error,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use ferrule_api::sidecar::{Attachment, Receipt};
use http::Method;
use tokio::time::sleep;

use super::Link;
use crate::{
    journal::{Destination, Outbox},
    log::note,
};

const SHIP_EVERY: Duration = Duration::from_millis(200);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const LOOK_FOR_ABANDONED_EVERY: Duration = Duration::from_secs(5);

type Failure = Box<dyn Error + Send + Sync>;

impl Link {
    pub(super) async fn keep_shipping(&self) {
        let (mut outbox, mut last_failure) = (self.journal.outbox(), None);
        loop {
            self.attached().await;
            let shipped = self.ship(&mut outbox, &self.shipped, self.journal.last_seq()).await;
            sleep(if shipped.is_ok() { SHIP_EVERY } else { PAUSE_AFTER_FAILURE }).await;
            tell_once(&mut last_failure, shipped.err());
        }
    }

    pub(super) async fn ship_the_rest(&self) -> Result<(), Failure> {
        self.ship_to_its_end(self.journal.outbox(), &self.shipped).await
    }

    pub(super) async fn adopt_abandoned(&self) {
        let mut last_failure = None;
        loop {
            self.attached().await;
            let mut failure = None;
            for (outbox, destination) in self.journal.abandoned().unwrap_or_default() {
                if self.is_same_agent(&destination) {
                    failure = self.adopt(outbox, destination).await.err().or(failure);
                }
            }
            tell_once(&mut last_failure, failure);
            sleep(LOOK_FOR_ABANDONED_EVERY).await;
        }
    }

    /// The key may have been replaced since.
    fn is_same_agent(&self, other: &Destination) -> bool {
        let own_id = || {
            self.standing.lock().in_force.as_ref().map(|in_force| in_force.bundle.agent_id.clone())
        };
        (&other.agent, &other.key_fingerprint)
            == (&self.destination.agent, &self.destination.key_fingerprint)
            || self.cache.agent_id_of(other).is_some_and(|id| Some(id) == own_id())
    }

    async fn adopt(&self, outbox: Outbox, destination: Destination) -> Result<(), Failure> {
        let Attachment { shipped, .. } = self
            .client
            .post("/v1/sidecars", &self.introduction(outbox.stream_id(), destination.run))
            .await?;
        self.ship_to_its_end(outbox, &AtomicU64::new(shipped)).await
    }

    async fn ship_to_its_end(
        &self,
        mut outbox: Outbox,
        shipped: &AtomicU64,
    ) -> Result<(), Failure> {
        self.ship(&mut outbox, shipped, u64::MAX).await?;
        // Control passes over this if the last record closed the stream.
        let end = format!("/v1/sidecars/{}/journal?interrupted=true", outbox.stream_id());
        let Receipt { shipped: confirmed } =
            self.client.send_bytes(Method::POST, &end, Default::default()).await?;
        if confirmed < shipped.load(Ordering::Relaxed) {
            return Err("control has lost records that it had taken".into());
        }
        Ok(outbox.finish()?)
    }

    async fn ship(
        &self,
        outbox: &mut Outbox,
        shipped: &AtomicU64,
        last: u64,
    ) -> Result<(), Failure> {
        let path = format!("/v1/sidecars/{}/journal", outbox.stream_id());
        loop {
            let after = shipped.load(Ordering::Relaxed);
            let batch = if after < last { outbox.batch(after, last)? } else { Vec::new() };
            if batch.is_empty() {
                return Ok(());
            }
            let receipt: Receipt =
                self.client.send_bytes(Method::POST, &path, batch.into()).await?;
            if receipt.shipped == after {
                return Err(format!(
                    "record {} of stream {} is missing",
                    after + 1,
                    outbox.stream_id()
                )
                .into());
            }
            shipped.store(receipt.shipped, Ordering::Relaxed);
            outbox.release_up_to(receipt.shipped)?;
        }
    }
}

/// That control is out of reach is told elsewhere.
fn tell_once(last: &mut Option<String>, failure: Option<Failure>) {
    let failure = failure.filter(|failure| {
        !matches!(failure.downcast_ref(), Some(ferrule_api::Error::Unreachable(_)))
    });
    let text = failure.map(|failure| failure.to_string());
    if let Some(text) = text.as_ref().filter(|_| text != *last) {
        note!("the journal is not being shipped: {text}");
    }
    *last = text;
}
