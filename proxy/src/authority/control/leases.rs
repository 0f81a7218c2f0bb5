//! Renewing slices of budget. A ceiling is lowered here before control hears of it, and raised only
//! after control has set the amount aside, so no lost message lets two proxies spend the same unit.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use ferrule_api::{
    Error, now,
    sidecar::{Grants, Holding, Report},
};
use ferrule_engine::{Lease, Measure, Run, Usage};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

use super::{Control, Link};

const REPORT_EVERY_MS: std::ops::RangeInclusive<u64> = 1000..=60_000;
const REPORT_WAIT: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);
const LONGEST_TOP_UP: Duration = Duration::from_secs(5);
/// It may have to wait for other runs' calls to models.
const WORKERS_LONGEST_TOP_UP: Duration = Duration::from_secs(900);

#[derive(Default)]
pub(super) struct Books {
    pub(super) wanted: Notify,
    knows_of_end: AtomicBool,
    /// Never locked before the run.
    entries: Mutex<Entries>,
    /// The serial of the last report that has ended, and whether asking again could bring more.
    round: watch::Sender<(u64, bool)>,
}

#[derive(Default)]
struct Entries {
    serial: u64,
    next_report_ms: u64,
    /// Grants for a generation before this one do not cover the policy's budgets.
    awaited_generation: u64,
    /// Of budgets that no longer apply. One may come back, and must find what was spent.
    retired: Vec<Lease>,
}

impl Control {
    pub(in crate::authority) fn report_if_due(&self, run: &Run) {
        let has_just_ended =
            run.is_ended_by_rule() && !self.link.books.knows_of_end.swap(true, Ordering::Relaxed);
        if has_just_ended || run.leases.iter().flatten().any(Lease::is_low) {
            self.link.books.wanted.notify_one();
        }
    }

    /// Asks for more until nothing is lacking or control has no more.
    pub(in crate::authority) async fn top_up(&self, is_short: impl Fn() -> bool) {
        let (books, is_workers) = (&self.link.books, self.link.lease_id.is_some());
        let rounds = async {
            let mut may_bring_more = true;
            // Asked in this order so that each round hears what is needed.
            while may_bring_more && (is_workers || *self.link.is_attached.borrow()) {
                let begun = books.entries.lock().serial;
                if !is_short() {
                    return;
                }
                books.wanted.notify_one();
                let mut round = books.round.subscribe();
                may_bring_more =
                    round.wait_for(|(serial, _)| *serial > begun).await.is_ok_and(|round| round.1);
            }
        };
        let _ =
            timeout(if is_workers { WORKERS_LONGEST_TOP_UP } else { LONGEST_TOP_UP }, rounds).await;
    }
}

impl Link {
    pub(super) fn begin_leasing(&self, is_known_to_have_no_budget: bool) {
        self.run.lock().leases.get_or_insert_default();
        if !is_known_to_have_no_budget {
            self.await_grants_of(0);
        }
    }

    /// Until then, a lease of nothing stands in for the budgets that are not known.
    pub(super) fn await_grants_of(&self, generation: u64) {
        let mut run = self.run.lock();
        let leases = run.leases.get_or_insert_default();
        if !leases.iter().any(is_stand_in) {
            leases.push(Lease::empty(
                String::new(),
                "the run's budget".into(),
                // Every call needs some time, a model's too.
                Measure::WallTime,
                None,
            ));
        }
        let mut entries = self.books.entries.lock();
        entries.awaited_generation = entries.awaited_generation.max(generation);
    }

    pub(super) async fn keep_reporting(&self) {
        let mut had_slices = None;
        loop {
            let pause = Duration::from_millis(
                self.books
                    .entries
                    .lock()
                    .next_report_ms
                    .clamp(*REPORT_EVERY_MS.start(), *REPORT_EVERY_MS.end()),
            );
            let _ = timeout(pause, self.books.wanted.notified()).await;
            self.attached().await;
            let reported = self.report(false).await;
            let worth_repeating = |error: &Error| self.lease_id.is_some() && error.is_passing();
            self.books.round.send_replace((
                self.books.entries.lock().serial,
                reported.as_ref().map_or_else(worth_repeating, |met| *met),
            ));
            // Whoever waited gets to spend a grant before the next report gives it back.
            tokio::task::yield_now().await;
            let has_slices = Some(self.run.lock().leases.iter().flatten().next().is_some());
            if std::mem::replace(&mut had_slices, has_slices) != has_slices {
                self.keep_standing();
            }
            let _ = self.first_contact.try_send(Ok(()));
            if let Err(error) = reported {
                self.heed(&error);
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    /// Returns whether every need that it told of was met, or may yet be.
    pub(super) async fn report(&self, is_last: bool) -> Result<bool, Error> {
        let (generation, problem) = {
            let standing = self.standing.lock();
            (standing.generation(), standing.problem.clone())
        };
        let (usage, is_blocked, serial, holdings) = {
            let (mut run, mut entries) = (self.run.lock(), self.books.entries.lock());
            entries.serial += 1;
            let (usage, reserved, is_blocked) =
                (run.usage(), run.reserved(), run.is_ended_by_rule());
            let leases = run.leases.iter_mut().flatten().filter(|lease| !is_stand_in(lease));
            (
                usage,
                is_blocked,
                entries.serial,
                leases
                    .chain(&mut entries.retired)
                    .map(|lease| {
                        holding(
                            lease,
                            &reserved,
                            is_last || (self.lease_id.is_some() && lease.share == 0),
                        )
                    })
                    .collect(),
            )
        };
        let backlog = self.journal.last_seq().saturating_sub(self.shipped.load(Ordering::Relaxed));
        let report =
            Report { serial, generation, backlog, problem, usage, holdings, is_blocked, is_last };
        let grants = timeout(REPORT_WAIT, self.client.post(&self.path("report"), &report)).await;
        let grants: Grants = grants
            .map_err(|_| Error::Unreachable(format!("no answer within {REPORT_WAIT:?}")))??;
        let (must_wait, needs_met) = (grants.must_wait, self.take_grants(grants, &report.holdings));
        if must_wait {
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
        }
        Ok(needs_met || must_wait)
    }

    fn take_grants(
        &self,
        Grants { generation, grants, next_report_ms, must_wait }: Grants,
        told: &[Holding],
    ) -> bool {
        let (mut run, mut entries) = (self.run.lock(), self.books.entries.lock());
        entries.next_report_ms = next_report_ms;
        let (now, leases) = (now(), run.leases.get_or_insert_default());
        // Those of a period that is over have just been reported for the last time.
        entries.retired.retain(|lease| lease.ends_at.is_none_or(|end| now < end));
        let mut former: Vec<Lease> = leases.drain(..).chain(entries.retired.drain(..)).collect();
        let mut needs_met = true;
        for grant in grants {
            let is_same = |pool: &str, ends_at| (pool, ends_at) == (&*grant.pool, grant.ends_at);
            let told = told.iter().find(|told| is_same(&told.pool, told.ends_at));
            let (needed, wished, told_spent) =
                told.map_or((0, 0, 0), |told| (told.needed, told.wished, told.spent));
            let known = former.extract_if(.., |lease| is_same(&lease.pool, lease.ends_at)).next();
            let lease = known.unwrap_or_else(|| {
                Lease::empty(grant.pool, String::new(), grant.measure, grant.ends_at)
            });
            let ceiling =
                grant.ceiling.min(lease.spent.saturating_add(grant.share.max(needed).max(wished)));
            let is_met = grant.ceiling.saturating_sub(told_spent) >= needed
                && grant.ends_at.is_none_or(|end| now < end);
            needs_met &=
                (needed == 0 || is_met) && grant.ceiling.saturating_sub(told_spent) >= wished;
            let was_refused = if needed == 0 {
                lease.was_refused && grant.share == 0
            } else {
                !is_met && !must_wait
            };
            leases.push(Lease {
                name: grant.name,
                ceiling,
                share: grant.share,
                was_refused,
                ..lease
            });
        }
        for lease in former {
            match is_stand_in(&lease) {
                true if generation < entries.awaited_generation => leases.push(lease),
                true => {}
                false => entries.retired.push(Lease { ceiling: lease.spent, ..lease }),
            }
        }
        needs_met
    }
}

fn is_stand_in(lease: &Lease) -> bool {
    lease.pool.is_empty()
}

fn holding(lease: &mut Lease, reserved: &Usage, keeps_nothing: bool) -> Holding {
    if keeps_nothing {
        lease.ceiling = lease.spent;
    }
    let (needed, wished) = (std::mem::take(&mut lease.needed), std::mem::take(&mut lease.wished));
    Holding {
        pool: lease.pool.clone(),
        ends_at: lease.ends_at,
        claimed: lease.ceiling,
        spent: lease.spent,
        needed,
        wished,
        reserved: reserved.of(lease.measure),
    }
}
