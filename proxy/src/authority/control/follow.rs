//! Staying attached to control, and taking up what it pushes.

use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use ferrule_api::{
    Error, id, now,
    sidecar::{Attachment, HEARTBEAT, View},
};
use http::StatusCode;

use super::{
    Link,
    cache::{Cache, Cached},
    introduction,
    standing::InForce,
};
use crate::{authority::policy_file::Reload, log::note};

const SILENCE: Duration = Duration::from_secs(2 * HEARTBEAT.as_secs() + 2);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(200);
const KEEP_EVERY: Duration = Duration::from_secs(60);

impl Link {
    /// Starts from the cache. What it says of the run counts once the run is known to be the same.
    pub(super) fn restore(&self) {
        let cached = self
            .cache
            .as_ref()
            .and_then(|cache| cache.read().inspect_err(|error| note!("{error}")).ok()?);
        let is_free = cached
            .as_ref()
            .is_some_and(|cached| !cached.needs_budget && cached.named_run == self.destination.run);
        if let Some(cached) = cached {
            match self.take_bundle(&cached.view, None) {
                Ok(()) => self.standing.lock().confirmed_at = cached.confirmed_at,
                Err(why) => note!("the cached bundle is not used: {why}"),
            }
        }
        self.begin_leasing(is_free);
    }

    pub(super) async fn follow(&self) {
        let (mut pause, mut last_trouble, mut is_first_try) = (FIRST_RETRY, None, true);
        loop {
            let ended = self.attach_and_watch(&mut last_trouble).await;
            self.standing.lock().is_current = false;
            pause = if self.is_attached.send_replace(false) {
                FIRST_RETRY
            } else {
                LONGEST_RETRY.min(pause * 2)
            };
            if let Err(error) = ended {
                self.heed(&error);
                let is_final = error.status().is_some_and(|status| {
                    status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS
                });
                if self.run_id.get().is_none() {
                    let _ = self.first_contact.try_send(if is_final {
                        Err(format!("control refuses this proxy: {error}; it needs a key from `ferrule key create --role sidecar --agent {}`, or a service account that the agent lists", self.destination.agent))
                    } else {
                        Ok(())
                    });
                }
                let ends_the_proxy = is_final && self.run_id.get().is_none() && is_first_try;
                is_first_try = false;
                // A worker says so once for all its runs.
                if !ends_the_proxy
                    && self.lease_id.is_none()
                    && last_trouble.replace(error.status()) != Some(error.status())
                {
                    note!("{error}; trying again");
                }
            }
            // Spread out, so that a fleet does not come back in one instant.
            let chance = id::random::<1>().map_or(0, |[byte]| byte);
            tokio::time::sleep(pause.mul_f32(0.5 + f32::from(chance) / 255.0)).await;
        }
    }

    /// A refused key also voids the cache, or cutting control off would undo a revocation.
    pub(super) fn heed(&self, error: &Error) {
        if error.status() == Some(StatusCode::UNAUTHORIZED)
            && !std::mem::replace(&mut self.standing.lock().is_shut_out, true)
        {
            self.keep_standing();
        }
    }

    pub(super) async fn attach(&self) -> Result<(), Error> {
        let introduction = ferrule_api::sidecar::Attach {
            client_id: self.client_id.clone(),
            ..introduction(self.journal.stream_id(), &self.destination, self.lease_id.clone())
        };
        let Attachment { run_id, owns_run, shipped, view } =
            self.client.post("/v1/sidecars", &introduction).await?;
        if self.run_id.set(run_id.clone()).is_ok() {
            self.resume_cached_run(Some(&run_id));
        }
        {
            let mut standing = self.standing.lock();
            (standing.is_shut_out, standing.shared_run) = (false, (!owns_run).then_some(run_id));
        }
        self.shipped.store(shipped, Ordering::Relaxed);
        self.take_view(&view);
        self.is_attached.send_replace(true);
        self.books.wanted.notify_one();
        Ok(())
    }

    async fn attach_and_watch(
        &self,
        last_trouble: &mut Option<Option<StatusCode>>,
    ) -> Result<(), Error> {
        if !*self.is_attached.borrow() {
            self.attach().await?;
        }
        if last_trouble.take().is_some() && self.lease_id.is_none() {
            note!("control is back");
        }

        let mut lines = self.client.lines(&self.path("watch"), &()).await?;

        while let Some(line) = lines.next(SILENCE).await? {
            if !line.is_empty() {
                self.take_view(
                    &serde_json::from_slice(&line)
                        .map_err(|error| Error::Unreadable(error.to_string()))?,
                );
            }
            let mut standing = self.standing.lock();
            if standing.is_current {
                standing.confirmed_at = now();
            }
        }
        Ok(())
    }

    /// Also with control down, when the cache is all that carries a new label over a crash.
    pub(super) async fn keep_cache_fresh(&self) {
        let (mut kept_at, mut kept_labels) = (Instant::now(), Vec::new());
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let is_due = {
                let standing = self.standing.lock();
                standing.is_current
                    && kept_at.elapsed() > KEEP_EVERY.min(standing.policy.max_staleness() / 4)
            };
            let labels = self.run.lock().labels();
            if is_due || labels != kept_labels {
                self.keep_standing();
                (kept_at, kept_labels) = (Instant::now(), labels);
            }
        }
    }

    pub(super) fn resume_cached_run(&self, attached: Option<&str>) {
        let Some(Ok(Some(cached))) = self.cache.as_ref().map(Cache::read) else { return };
        let is_same = |run: &String| {
            attached.map_or(cached.named_run == self.destination.run, |attached| attached == run)
        };
        if cached.shared_run.as_ref().is_some_and(is_same) {
            let mut standing = self.standing.lock();
            (standing.run_ended, standing.shared_run) = (cached.view.run_ended, cached.shared_run);
            cached.view.labels.iter().for_each(|label| self.run.lock().take_label(*label));
        } else if attached.is_some() {
            self.standing.lock().run_ended = false;
        }
    }

    fn take_view(&self, view: &View) {
        view.labels.iter().for_each(|label| self.run.lock().take_label(*label));
        let has_just_ended =
            view.run_ended && !std::mem::replace(&mut self.standing.lock().run_ended, true);
        let problem = self.take_bundle(view, Some(now())).err();
        let mut standing = self.standing.lock();
        standing.is_current = problem.is_none();
        match &problem {
            None => standing.confirmed_at = now(),
            Some(_) if standing.problem == problem => {}
            Some(why) => {
                let cache = self
                    .cache
                    .as_ref()
                    .map_or("nothing".into(), |cache| cache.path().to_string_lossy());
                standing.news = Some(Reload::Failed(format!(
                    "control's bundle is refused: {why}. If control was restored or replaced, remove {cache} and restart"
                )));
                self.policy_changed.notify_one();
            }
        }
        standing.problem = problem;
        drop(standing);
        if has_just_ended {
            self.policy_changed.notify_one();
            self.keep_standing();
        }
    }

    /// Verifies, compiles, stores, and only then swaps. `confirmed_at` is `None` for the cache's own.
    fn take_bundle(&self, view: &View, confirmed_at: Option<u64>) -> Result<(), String> {
        let Some(next) = self.standing.lock().verify(view, &self.destination.agent)? else {
            return Ok(());
        };
        self.standing.lock().note_pause(&next);
        let allowlist = self.standing.lock().allowlist.clone();
        let policy = next.compile(allowlist.as_deref())?;
        if self.standing.lock().policy.limits() != policy.limits() {
            self.await_grants_of(next.bundle.generation);
        }
        if let Some(confirmed_at) = confirmed_at {
            self.store(next.clone(), confirmed_at);
        }
        let mut standing = self.standing.lock();
        if standing.policy.hash() != policy.hash() || standing.in_force.is_none() {
            standing.news = Some(Reload::Loaded(policy.clone()));
        }
        (standing.policy, standing.in_force) = (policy, Some(next));
        self.policy_changed.notify_one();
        self.books.wanted.notify_one();
        Ok(())
    }

    pub(super) fn keep_standing(&self) {
        let standing = self.standing.lock();
        let (in_force, confirmed_at) = (
            standing.in_force.clone(),
            if standing.is_shut_out { 0 } else { standing.confirmed_at },
        );
        drop(standing);
        in_force.into_iter().for_each(|in_force| self.store(in_force, confirmed_at));
    }

    /// A full disk must not keep a stricter policy out, so a failure here stops nothing.
    fn store(&self, InForce { signed, successions, .. }: InForce, confirmed_at: u64) {
        let Some(cache) = &self.cache else { return };
        let cached = {
            let (standing, run) = (self.standing.lock(), self.run.lock());
            Cached {
                view: View {
                    bundle: signed,
                    successions,
                    outer: Vec::new(),
                    run_ended: standing.run_ended,
                    labels: run.labels(),
                },
                confirmed_at,
                shared_run: standing.shared_run.clone(),
                named_run: self.destination.run.clone(),
                needs_budget: run.leases.as_ref().is_none_or(|leases| !leases.is_empty()),
            }
        };
        if let Err(error) = cache.write(cached) {
            note!("the bundle is in force but not cached: {error}");
        }
    }
}
