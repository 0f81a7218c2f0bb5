use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use serde_json::json;

use super::{ECHO, attempt, until};
use crate::support::{Control, Db, Rig, on_each_database, text, wait};

on_each_database!(
    eight_proxies_racing_through_crashes_never_pass_the_budget_and_use_most_of_it,
    a_lost_proxys_slice_is_spent_until_its_journal_is_shipped,
    only_a_key_that_may_start_runs_gets_a_fresh_budget,
    a_child_draws_on_its_parent_and_inherits_its_labels,
    a_tenants_quota_and_a_lowered_limit_bind,
    what_was_used_before_a_budget_began_is_not_held_against_it,
);

/// How many calls run before the budget refuses one.
fn spend(rig: &mut Rig) -> usize {
    let reasons = (0..).map(|n| attempt(rig, "echo", &format!(r#"{{"n":{n}}}"#)));
    reasons
        .take_while(|reason| {
            reason.as_ref().inspect(|reason| assert_eq!(*reason, "budget_exceeded")).is_none()
        })
        .take(1000)
        .count()
}

fn end(mut rig: Rig) {
    rig.client.hang_up();
    assert!(rig.proxy.process.wait_for_exit().success());
}

fn eight_proxies_racing_through_crashes_never_pass_the_budget_and_use_most_of_it(db: Db) {
    const BUDGET: u32 = 1000;
    let control = Control::start(db);
    let key = control.bot(&format!("{ECHO}\nbudget: {{scope: agent, max_tool_calls: {BUDGET}}}"));
    let (ran, crashes, started) = (AtomicU32::new(0), AtomicU32::new(0), Instant::now());
    let race = |number: u32| {
        let (mut rig, mut has_crashed, mut refusals) = (control.proxy(&key), false, 0);
        for call in 0.. {
            assert!(
                started.elapsed() < 4 * wait::PATIENCE && ran.load(SeqCst) <= BUDGET,
                "{ran:?} calls ran"
            );
            if !has_crashed && ran.load(SeqCst) > number * 100 {
                // With a call under way, which may or may not get through.
                rig.client.send(&rig.route.call(1, "echo", "{}"));
                let Rig { proxy, server, home, .. } = rig;
                drop(proxy);
                wait::until("the server to end", || server.peers() == 0);
                ran.fetch_add(u32::from(server.try_next().is_some()), SeqCst);
                (rig, has_crashed) = (control.setup(&key).home(&home).start(), true);
            }
            if attempt(&mut rig, "echo", &format!(r#"{{"n":{call}}}"#)).is_none() {
                ran.fetch_add(1, SeqCst);
                refusals = 0;
            } else if refusals > 20
                && crashes.load(SeqCst) == 3
                && ran.load(SeqCst) >= BUDGET * 9 / 10
            {
                return;
            } else {
                refusals += 1;
                std::thread::sleep(Duration::from_millis(50));
            }
        }
    };
    std::thread::scope(|scope| {
        for number in 0..8 {
            scope.spawn(move || race(number));
        }
        for after in [100, 500, 850] {
            wait::within(4 * wait::PATIENCE, "calls to run", || ran.load(SeqCst) > after);
            control.kill();
            control.revive();
            crashes.fetch_add(1, SeqCst);
        }
    });
    assert!(ran.load(SeqCst) <= BUDGET, "{ran:?} calls ran");
    eprintln!("{ran:?} of {BUDGET} calls ran");
}

fn a_lost_proxys_slice_is_spent_until_its_journal_is_shipped(db: Db) {
    let control = Control::start(db);
    let key = control.bot(&format!("{ECHO}\nbudget: {{max_tool_calls: 80}}"));
    let mut lost = control.proxy(&key);
    control.kill();
    (0..3).for_each(|n| lost.allowed("echo", &format!(r#"{{"n":{n}}}"#)));
    let home = lost.home.clone();
    drop(lost);
    assert_eq!(
        spend(&mut control.setup(&key).home(&home).start()),
        0,
        "a restart brings no budget"
    );
    control.revive();

    let mut other = control.proxy(&key);
    assert_eq!(spend(&mut other), 70, "an eighth is set aside");
    let successor = control.setup(&key).home(&home).start();
    control.audited("sidecar.interrupted", 2);
    end(successor);
    assert_eq!(spend(&mut other), 7);
}

fn only_a_key_that_may_start_runs_gets_a_fresh_budget(db: Db) {
    let control = Control::start(db);
    let plain = control.bot(&format!("{ECHO}\nbudget: {{max_tool_calls: 3}}"));
    let granted =
        control.admin().key(json!({"role": "sidecar", "agent": "bot", "may_start_runs": true}));
    let spent = [&plain, &plain, &granted, &granted].map(|key| {
        let mut rig = control.proxy(key);
        let calls = spend(&mut rig);
        end(rig);
        calls
    });
    assert_eq!(spent, [3, 0, 3, 3]);
    assert_eq!(control.admin().get("/v1/runs")["total"], 3);
}

fn a_child_draws_on_its_parent_and_inherits_its_labels(db: Db) {
    let control = Control::start(db);
    let flow =
        "airlock: {mode: enforce, flow: {untrusted: [fetch], private: [fetch], sinks: [send]}}";
    let key = control.bot(&format!(
        "allowed_tools: [echo, fetch, send]\napprovals: {{hold_seconds: 0}}\n{flow}"
    ));
    let join = |more: &str| {
        let id = text(&control.json_lines(&format!("run create --agent bot {more}"))[0]["id"]);
        (control.setup(&key).args(&["--run", &id]).start(), id)
    };
    let (mut parent, parent_id) = join(r#"--budget {"max_tool_calls":6}"#);
    parent.allowed("fetch", "{}");
    end(parent);
    let (mut child, _) =
        join(&format!(r#"--parent {parent_id} --budget {{"max_tool_calls":100}}"#));
    assert_eq!(
        child.refused("send", "{}", "approval_required")["findings"][0]["type"],
        "tainted_flow"
    );
    assert_eq!(spend(&mut child), 5);
    control.run(&format!("run cancel {parent_id}")).ok();
    until(&mut child, "echo", Some("run_ended"));
}

fn a_tenants_quota_and_a_lowered_limit_bind(db: Db) {
    let control = Control::start(db);
    let policy = |limit: u32| {
        format!(
            "allowed_tools: [echo, v{limit}]\nprices: [{{tools: [echo], cents: 1}}]\nbudget: {{max_tool_calls: {limit}}}"
        )
    };
    let key = control.bot(&policy(10_000));
    control.admin().ok("PUT /v1/tenants/default/quotas", json!({"monthly_cost_limit_cents": 7}));
    let mut rig = control.proxy(&key);
    assert_eq!(spend(&mut rig), 7);

    control.admin().ok("PUT /v1/tenants/default/quotas", json!({}));
    control.apply(&policy(10));
    until(&mut rig, "v10", None);
    assert_eq!(spend(&mut rig), 2);
}

fn what_was_used_before_a_budget_began_is_not_held_against_it(db: Db) {
    let control = Control::start(db);
    let key = control.bot(ECHO);
    let mut lost = control.proxy(&key);
    (0..20).for_each(|n| lost.allowed("echo", &format!(r#"{{"n":{n}}}"#)));
    control.apply("allowed_tools: [echo, new]\nbudget: {max_tool_calls: 40}");
    until(&mut lost, "new", None);
    control.kill();
    assert_eq!(spend(&mut lost), 4);
    let home = lost.home.clone();
    drop(lost);
    control.revive();
    let mut successor = control.setup(&key).home(&home).start();
    control.audited("sidecar.interrupted", 1);
    assert_eq!(
        control.admin().get("/v1/audit?action=budget.exceeded")["total"],
        0,
        "a slice ran out, and not the budget"
    );
    assert_eq!(spend(&mut successor), 35);
}
