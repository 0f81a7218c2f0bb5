//! A seeded campaign of faults against real processes under load, judged by the tool server's own record.
//! `FERRULE_FAULTS_SECONDS` makes it longer, and `FERRULE_FAULTS_SEED` picks other faults.

mod check;
mod load;
mod machine;
mod world;

use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::json;

use self::check::{Evidence, Promise};
use self::world::{CALLERS, SPENDER, World};
use crate::support::{Db, text, wait};

/// Long enough for leases to run out and backlogs to be shipped.
const RECOVERY: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    KillProxy,
    KillWorker,
    KillControl,
    CrashPostgres,
    EmptyRedis,
    CutLinks,
    StallLinks,
    FillDisk,
    StepControlsClock,
    StepFleetsClock,
}

const FAULTS: [Fault; 10] = {
    use Fault::*;
    [
        KillProxy,
        KillWorker,
        KillControl,
        CrashPostgres,
        EmptyRedis,
        CutLinks,
        StallLinks,
        FillDisk,
        StepControlsClock,
        StepFleetsClock,
    ]
};

struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }
}

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |number| number.parse().expect(name))
}

#[test]
#[ignore = "needs libfaketime and mount namespaces; run scripts/test"]
fn the_promises_hold_through_faults_on_sqlite() {
    campaign(Db::Sqlite);
}

#[test]
#[ignore = "needs PostgreSQL, Redis, libfaketime and mount namespaces; run scripts/test"]
fn the_promises_hold_through_faults_on_postgres_and_redis() {
    campaign(Db::Postgres);
}

#[test]
#[ignore = "needs libfaketime and mount namespaces; run scripts/test"]
fn a_run_goes_on_after_the_clock_is_set_back_during_its_wait() {
    let (world, _tools) = World::start(Db::Sqlite, 1);
    let is_ahead = || {
        let made = world.admin.ok("POST /v1/api-keys", json!({"role": "viewer"}));
        text(&made["created_at"]).parse::<Timestamp>().unwrap() > Timestamp::now()
    };
    world.inflict(Fault::StepControlsClock, 1);
    wait::until("the clock to be ahead", is_ahead);
    let run = format!("/v1/runs/{}", text(&world.submit_run(1).unwrap()["id"]));
    wait::until("the run to wait", || world.admin.get(&run)["status"] == "waiting_approval");
    world.heal(Fault::StepControlsClock);
    wait::until("the clock to be back", || !is_ahead());
    wait::until("the run to complete", || {
        load::decide_approvals(&world, 1);
        world.admin.get(&run)["status"] == "completed"
    });
}

fn campaign(db: Db) {
    let (seconds, seed) =
        (setting("FERRULE_FAULTS_SECONDS", 15), setting("FERRULE_FAULTS_SEED", 1));
    let mut evidence = Evidence::new(seconds * 20);
    let (world, tools) = World::start(db, evidence.budget);
    let struck = thread::scope(|scope| {
        let _ends_the_load = load::start(scope, &world);
        let struck = strike(&world, &mut Dice(seed), Duration::from_secs(seconds));
        world.takes_new_runs.store(false, SeqCst);
        wait_until_empty(|| world.open_runs());
        let spent = format!("/v1/audit?action=budget.exceeded&agent={SPENDER}");
        wait::within(RECOVERY, "the budget to be spent", || {
            thread::sleep(Duration::from_millis(250));
            world.admin.get(&spent)["total"] != 0
        });
        struck
    });
    // Each folder's next proxy ships what the last one left, for as long as it runs.
    let _shipping: Vec<_> = (0..CALLERS.len()).map(|number| world.start_proxy(number)).collect();
    wait_until_empty(|| evidence.gather(&world, &tools).breaches());
    world.control.run("audit verify").ok();
    eprintln!("{db:?}, seed {seed}: {struck} faults; {}", evidence.summary());

    // The checker has to notice each promise being broken, here by going round the proxies.
    let broken = |promise: Promise, evidence: &mut Evidence| {
        let breaches = evidence.gather(&world, &tools).breaches();
        assert!(breaches.iter().any(|breach| breach.0 == promise), "{promise:?}: {breaches:?}");
    };
    load::call_directly(&tools, "erase", &json!({"n": 0}), 1);
    broken(Promise::Allowed, &mut evidence);
    load::call_directly(&tools, "spend", &json!({"n": 0}), evidence.budget + 1 - evidence.spent());
    broken(Promise::Budget, &mut evidence);
    let (arguments, spare) = evidence.an_approved_call();
    load::call_directly(&tools, "publish", &arguments, spare + 1);
    broken(Promise::ApprovedOnce, &mut evidence);
    world.stop_workers();
    world.submit_run(0).unwrap();
    broken(Promise::Ended, &mut evidence);
    evidence.repeat_a_record();
    assert!(evidence.breaches().iter().any(|breach| breach.0 == Promise::AuditedOnce));
}

/// For as long as they keep getting fewer.
#[track_caller]
fn wait_until_empty<T: std::fmt::Debug>(mut look: impl FnMut() -> Vec<T>) {
    let (mut fewest, mut given_up) = (usize::MAX, Instant::now());
    while let left @ [first, ..] = look().as_slice() {
        if left.len() < fewest {
            (fewest, given_up) = (left.len(), Instant::now() + RECOVERY);
        }
        assert!(Instant::now() < given_up, "{} are left, such as {first:#?}", left.len());
        thread::sleep(Duration::from_millis(500));
    }
}

/// Deals faults from a shuffled deck, at least one whole deck. They overlap. Returns their number.
fn strike(world: &World, dice: &mut Dice, length: Duration) -> usize {
    let (end, mut deck, mut struck) = (Instant::now() + length, Vec::new(), 0);
    let mut open: Vec<(Fault, Instant)> = Vec::new();
    while Instant::now() < end || struck < FAULTS.len() {
        thread::sleep(Duration::from_millis(200 + dice.below(1000) as u64));
        if deck.is_empty() {
            deck = FAULTS.to_vec();
        }
        let (fault, choice) = (deck.swap_remove(dice.below(deck.len())), dice.below(1000));
        open.extract_if(.., |(old, until)| *old == fault || *until < Instant::now())
            .for_each(|(old, _)| world.heal(old));
        world.inflict(fault, choice);
        open.push((fault, Instant::now() + Duration::from_millis(dice.below(3000) as u64)));
        struck += 1;
    }
    open.into_iter().for_each(|(fault, _)| world.heal(fault));
    struck
}
