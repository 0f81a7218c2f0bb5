//! Sending journals to control: this proxy's, and those that earlier proxies and workers left.

use std::{
    error::Error,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use ferrule_api::{
    Client,
    sidecar::{Attachment, Receipt},
};
use http::Method;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::{Control, Link, introduction};
use crate::{
    Home,
    journal::{Destination, Outbox},
    log::note,
};

const SHIP_EVERY: Duration = Duration::from_millis(200);
/// A worker's records go with its checkpoints, and by themselves only during a long step.
const WORKERS_SHIP_EVERY: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const LOOK_FOR_ABANDONED_EVERY: Duration = Duration::from_secs(5);
/// So that a restart of control does not cost the step that has just been done.
const CHECKPOINT_PATIENCE: Duration = Duration::from_secs(120);

type Failure = Box<dyn Error + Send + Sync>;

impl Control {
    /// Posts a body that holds the records which control lacks, until it has them all.
    pub(in crate::authority) async fn post_with_journal<T: Serialize>(
        &self,
        path: &str,
        body: impl FnOnce(String) -> T,
    ) -> Result<(), ferrule_api::Error> {
        let (link, give_up) = (&self.link, Instant::now() + CHECKPOINT_PATIENCE);
        let mut outbox = link.outbox.lock().await;
        let records = outbox.batch(link.shipped.load(Ordering::Relaxed), link.journal.last_seq());
        let records = records
            .map_err(|error| ferrule_api::Error::Unreadable(format!("the journal: {error}")))?;
        let body = body(String::from_utf8_lossy(&records).into_owned());
        loop {
            match link.client.post::<Receipt>(path, &body).await {
                Err(error) if error.is_passing() && Instant::now() < give_up => {
                    sleep(PAUSE_AFTER_FAILURE / 4).await
                }
                receipt => {
                    return receipt
                        .map(|receipt| link.shipped.store(receipt.shipped, Ordering::Relaxed));
                }
            }
        }
    }
}

impl Link {
    pub(super) async fn keep_shipping(&self) {
        let (pause, mut last_failure) =
            (if self.lease_id.is_some() { WORKERS_SHIP_EVERY } else { SHIP_EVERY }, None);
        loop {
            self.attached().await;
            let shipped = ship(
                &self.client,
                &mut *self.outbox.lock().await,
                &self.shipped,
                self.journal.last_seq(),
            )
            .await;
            sleep(if shipped.is_ok() { pause } else { PAUSE_AFTER_FAILURE }).await;
            tell_once(&mut last_failure, shipped.err());
        }
    }

    pub(super) async fn ship_the_rest(&self) -> Result<(), Failure> {
        ship_to_its_end(&self.client, self.journal.outbox(), &self.destination, &self.shipped).await
    }

    pub(super) async fn adopt_abandoned(&self, home: &Home) {
        // The key may have been replaced since.
        let is_same_agent = |other: &Destination| {
            let own_id = || {
                self.standing
                    .lock()
                    .in_force
                    .as_ref()
                    .map(|in_force| in_force.bundle.agent_id.clone())
            };
            (&other.agent, &other.key_fingerprint)
                == (&self.destination.agent, &self.destination.key_fingerprint)
                || self
                    .cache
                    .as_ref()
                    .and_then(|cache| cache.agent_id_of(other))
                    .is_some_and(|id| Some(id) == own_id())
        };
        let mut last_failure = None;
        loop {
            self.attached().await;
            tell_once(&mut last_failure, adopt_all(home, &self.client, is_same_agent).await);
            sleep(LOOK_FOR_ABANDONED_EVERY).await;
        }
    }
}

/// A worker may have been attached to another control or tenant, whose refusal is no news.
pub(crate) async fn adopt_workers_journals(home: &Home, client: &Client) {
    let mut last_failure = None;
    loop {
        let failure = adopt_all(home, client, |destination| destination.is_workers).await;
        tell_once(
            &mut last_failure,
            failure.filter(|failure| {
                failure
                    .downcast_ref::<ferrule_api::Error>()
                    .is_none_or(ferrule_api::Error::is_passing)
            }),
        );
        sleep(LOOK_FOR_ABANDONED_EVERY).await;
    }
}

async fn adopt_all(
    home: &Home,
    client: &Client,
    is_own: impl Fn(&Destination) -> bool,
) -> Option<Failure> {
    let mut failure = None;
    for (outbox, destination) in Outbox::abandoned(home).unwrap_or_default() {
        let adopt = async {
            let Attachment { shipped, .. } = client
                .post("/v1/sidecars", &introduction(outbox.stream_id(), &destination, None))
                .await?;
            ship_to_its_end(client, outbox, &destination, &AtomicU64::new(shipped)).await
        };
        if is_own(&destination) {
            failure = adopt.await.err().or(failure);
        }
    }
    failure
}

async fn ship_to_its_end(
    client: &Client,
    mut outbox: Outbox,
    destination: &Destination,
    shipped: &AtomicU64,
) -> Result<(), Failure> {
    ship(client, &mut outbox, shipped, u64::MAX).await?;
    // Control passes over this if the last record closed the stream.
    let end = format!("/v1/sidecars/{}/journal?interrupted=true", outbox.stream_id());
    let Receipt { shipped: confirmed } =
        client.send_bytes(Method::POST, &end, Default::default()).await?;
    if confirmed < shipped.load(Ordering::Relaxed) {
        return Err("control has lost records that it had taken".into());
    }
    // A worker would soon have a stream for each of a million runs.
    Ok(if destination.is_workers { outbox.discard() } else { outbox.finish() }?)
}

async fn ship(
    client: &Client,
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
        let receipt: Receipt = client.send_bytes(Method::POST, &path, batch.into()).await?;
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
