//! A budget is a ceiling. Rate limits and the breaker.

use std::{fs, sync::Arc};

use super::proxy_in;
use crate::support::message::{error_for, refusal_of, response};
use crate::support::{Back, Front, Home, MODERN, Rig, Route, Setup, each, wait};

/// Sends `count` calls through each proxy at once, answers none, and counts those that got through.
fn admitted(rigs: &mut [Rig], count: usize) -> usize {
    for id in 0..count {
        for rig in rigs.iter_mut() {
            rig.client.send(&rig.route.call(id, "echo", "{}"));
        }
    }
    let (mut open, mut refused) = (Vec::new(), 0);
    wait::until("every call to be decided", || {
        for rig in rigs.iter() {
            open.extend(std::iter::from_fn(|| rig.server.try_next()));
            while let Some(answer) = rig.client.try_next() {
                assert!(answer.contains("budget_exceeded"), "{answer}");
                refused += 1;
            }
        }
        open.len() + refused == count * rigs.len()
    });
    open.len()
}

#[test]
fn parallel_calls_do_not_overshoot() {
    let policy = "allowed_tools: [echo]\nprices: [{tools: [echo], cents: 0.1}]\nbudget: {max_cost_cents: 0.3}";
    each(Route::all(), |route| {
        assert_eq!(admitted(&mut [Setup::new(route).policy(policy).start()], 8), 3);
    });
}

#[test]
fn another_client_of_a_listener_gets_no_fresh_budget() {
    each(Route::all().filter(|route| route.listens()), |route| {
        let mut rig =
            Setup::new(route).policy("allowed_tools: [echo]\nbudget: {max_tool_calls: 1}").start();
        rig.allowed("echo", "{}");
        let answer = rig.another_client().ask(&route.call(1, "echo", "{}"));
        assert_eq!(refusal_of(1, &answer), "budget_exceeded");
    });
}

const SHARED: &str = "allowed_tools: [echo]\nbudget: {scope: agent, max_tool_calls: 25}";

#[test]
fn an_agents_budget_spans_its_proxies_and_their_restarts() {
    let home = Arc::new(Home::new());
    assert_eq!(admitted(&mut [(); 4].map(|()| proxy_in(&home, Route::PLAIN, SHARED)), 20), 25);
    proxy_in(&home, Route::PLAIN, SHARED).refused("echo", "{}", "budget_exceeded");
    let other = Setup::new(Route::PLAIN).home(&home).policy(SHARED).args(&["--agent", "other"]);
    other.start().allowed("echo", "{}");
}

#[test]
fn a_damaged_ledger_refuses_calls() {
    let mut rig = Setup::new(Route::PLAIN).policy(SHARED).start();
    rig.allowed("echo", "{}");
    let files = rig.home.state_files();
    let ledger = files.iter().find(|file| file.parent().unwrap().ends_with("agents")).unwrap();
    fs::write(ledger, "{").unwrap();
    rig.refused("echo", "{}", "state_unavailable");
    rig.proxy.process.wait_for_stderr("is damaged");
}

#[test]
fn a_call_that_asks_for_input_is_charged_and_approved_once() {
    let policy =
        "approval_required: [publish]\napprovals: {hold_seconds: 0}\nbudget: {max_tool_calls: 1}";
    each(Route::speaking(MODERN), |route| {
        let mut rig = Setup::new(route).policy(policy).start();
        let id = rig.pending("publish", "{}");
        rig.home.approve(&id);
        let first = rig.forward(&route.call(1, "publish", "{}"));
        rig.answer(&first, &response(1, r#"{"resultType":"input_required","requestState":"s1"}"#));
        let repeat = |state: &str| {
            let params = format!(r#""name":"publish","arguments":{{}},"requestState":"{state}""#);
            route.request(2, "tools/call", &params)
        };
        assert_eq!(refusal_of(2, &rig.client.ask(&repeat("made up"))), "approval_required");
        rig.round_trip(&repeat("s1"));
        assert_eq!(refusal_of(2, &rig.client.ask(&repeat("s1"))), "approval_required");
    });
}

#[test]
fn a_rate_limit_spans_proxies_and_spares_other_tools() {
    let policy = "allowed_tools: [echo, send]\nrate_limits: {per_tool: [{tools: [send], requests_per_minute: 2}]}";
    let home = Arc::new(Home::new());
    let mut rigs = [(); 2].map(|()| proxy_in(&home, Route::PLAIN, policy));
    rigs.iter_mut().for_each(|rig| rig.allowed("send", "{}"));
    for rig in &mut rigs {
        rig.refused("send", "{}", "rate_limited");
        rig.assert_clear();
    }
}

#[test]
fn the_breaker_opens_on_failures_and_closes_after_a_trial() {
    let policy = "allowed_tools: [echo]\ncircuit_breaker: {failure_threshold: 2, success_threshold: 1, timeout_seconds: 2}";
    each([Front::Stdio, Front::Http], |front| {
        let route = Route::new(front, Back::Json, MODERN);
        let mut rig = Setup::new(route).policy(policy).start();
        rig.forward(&route.call(1, "echo", "{}")).outlet.abort();
        error_for(1, &rig.client.next());
        rig.forward(&route.call(2, "echo", "{}")).outlet.reply_with_status(503, "{}");
        rig.client.next();
        rig.refused("echo", "{}", "circuit_open");
        wait::until("a trial call", || {
            rig.client.send(&route.call(3, "echo", "{}"));
            let answer = wait::for_some("an answer", || {
                rig.server.try_next().inspect(|call| call.reply_text("done"));
                rig.client.try_next()
            });
            !answer.contains("circuit_open")
        });
        rig.assert_clear();
    });
}
