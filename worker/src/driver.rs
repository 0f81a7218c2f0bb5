//! What the steps of one run share.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use ferrule_api::{
    Error,
    jobs::{Hold, Leased},
};
use ferrule_engine::{AgentSettings, SpanRole, grounding::Evidence};
use ferrule_proxy::driven::{GatedRun, current_role, in_role};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep};

use crate::{record::Record, stop::Stop, worker::Worker};

/// How long a restart of control may take.
const PATIENCE: Duration = Duration::from_secs(120);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

pub(crate) struct Driver<'a> {
    pub(crate) worker: &'a Worker,
    pub(crate) hold: &'a Hold,
    pub(crate) gate: &'a GatedRun,
    pub(crate) record: Record,
    pub(crate) settings: AgentSettings,
    pub(crate) resumes: u64,
    /// What a reader of the run's output should know.
    pub(crate) note: Cell<Option<String>>,
    pub(crate) evidence: RefCell<Evidence>,
}

/// Every such request can be repeated.
pub(crate) async fn ask_control<T: DeserializeOwned>(
    worker: &Worker,
    hold: &Hold,
    path: &str,
    body: &impl Serialize,
) -> Result<T, Error> {
    let (leased, give_up) =
        (Leased { lease_id: hold.lease_id.clone(), body }, Instant::now() + PATIENCE);
    loop {
        match worker.client.post(path, &leased).await {
            Err(error) if error.is_passing() && Instant::now() < give_up => {
                sleep(Duration::from_millis(250)).await
            }
            answer => return answer,
        }
    }
}

pub(crate) fn as_retry_if<T>(
    is_retry: bool,
    work: impl Future<Output = T>,
) -> impl Future<Output = T> {
    in_role(if is_retry { SpanRole::Retry } else { current_role() }, work)
}

/// Doubling from `first`, and up to a quarter more by chance, so that runs do not retry in step.
pub(crate) fn backoff(first: Duration, retries_so_far: u32) -> Duration {
    let chance = ferrule_api::id::random::<1>().map_or(0, |[byte]| byte);
    first
        .saturating_mul(1 << retries_so_far.min(20))
        .min(LONGEST_BACKOFF.max(first))
        .mul_f32(1.0 + f32::from(chance) / 1024.0)
}

impl Driver<'_> {
    /// A worker that is stopping does not sit out a wait: the next one tries at once.
    pub(crate) async fn pause(&self, wait: Duration) -> Result<(), Stop> {
        let until = Instant::now() + wait;
        while Instant::now() < until {
            self.unless_stopping()?;
            tokio::time::sleep_until(until.min(Instant::now() + Duration::from_millis(500))).await;
        }
        Ok(())
    }

    pub(crate) fn unless_stopping(&self) -> Result<(), Stop> {
        if self.worker.is_stopping.get() { Err(Stop::hand_back(None)) } else { Ok(()) }
    }
}
