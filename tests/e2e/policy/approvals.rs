//! An approval covers one exact call, once.

use std::sync::Arc;

use super::{fake_token, proxy_in};
use crate::support::message::error_for;
use crate::support::{Back, Home, MODERN, Rig, Route, Server, Setup, each, wait};

const ASKS: &str = "
allowed_tools: [echo]
approval_required: [publish, announce]
approvals: {hold_seconds: 0}
";

#[test]
fn a_repeat_joins_the_request_and_runs_once() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).policy(ASKS).start();
        let id = rig.pending("publish", r#"{"a":1,"b":"x"}"#);
        assert_eq!(rig.pending("publish", r#"{ "b":"\u0078", "a":1 }"#), id);
        rig.home.approve(&id);
        assert_ne!(rig.pending("publish", r#"{"a":2,"b":"x"}"#), id);
        assert_ne!(rig.pending("announce", r#"{"a":1,"b":"x"}"#), id);
        rig.allowed("publish", r#"{"b":"x","a":1}"#);
        assert_ne!(rig.pending("publish", r#"{"a":1,"b":"x"}"#), id);
        rig.assert_clear();
    });
}

#[test]
fn integers_that_round_alike_are_different_calls() {
    let mut rig = Rig::start(Route::PLAIN);
    let id = rig.pending("publish", r#"{"id":9007199254740992}"#);
    rig.home.approve(&id);
    assert_ne!(rig.pending("publish", r#"{"id":9007199254740993}"#), id);
}

#[test]
fn an_approval_is_for_one_agent_and_one_server() {
    let mut rig = proxy_in(&Arc::new(Home::new()), Route::PLAIN, ASKS);
    let id = rig.pending("publish", "{}");
    rig.home.approve(&id);
    for other in [&["--name", "mail"][..], &["--name", "notes", "--agent", "other"]] {
        let mut other = Setup::new(Route::PLAIN).home(&rig.home).policy(ASKS).args(other).start();
        assert_ne!(other.pending("publish", "{}"), id);
    }
    rig.allowed("publish", "{}");
}

#[test]
fn a_rejection_reaches_the_model_and_stands() {
    let mut rig = Rig::start(Route::PLAIN);
    let id = rig.pending("publish", "{}");
    rig.home.run(&["approval", "reject", &id, "--reason", "Use staging"]).ok();
    assert_eq!(rig.home.run(&["approval", "approve", &id]).code, Some(1));
    assert_eq!(rig.home.run(&["approval", "approve", "apr_none"]).code, Some(2));
    let decision = rig.refused("publish", "{}", "approval_rejected");
    assert!(decision["message"].as_str().unwrap().contains("Use staging"), "{decision}");
    rig.assert_clear();
    rig.home.run(&["audit", "verify"]).ok();
}

#[test]
fn a_request_expires_during_its_hold() {
    let policy = "approval_required: [publish]\napprovals: {expires_seconds: 1}";
    let mut rig = Setup::new(Route::PLAIN).policy(policy).start();
    let decision = rig.refused("publish", "{}", "approval_expired");
    let late = rig.home.run(&["approval", "approve", decision["approval_id"].as_str().unwrap()]);
    assert!(late.code == Some(1) && late.stderr.contains("expired"), "{late:?}");
}

#[test]
fn an_approval_that_is_not_used_expires() {
    let policy = "approval_required: [publish]\napprovals: {hold_seconds: 0, expires_seconds: 4}";
    let mut rig = Setup::new(Route::PLAIN).policy(policy).start();
    let id = rig.pending("publish", "{}");
    rig.home.approve(&id);
    wait::until("the expiry", || {
        rig.home.run(&["approval", "list", "--all"]).ok().contains("(expired)")
    });
    assert_ne!(rig.pending("publish", "{}"), id);
}

#[test]
fn a_request_its_approval_and_its_use_each_outlast_the_proxy() {
    let home = Arc::new(Home::new());
    let start = || proxy_in(&home, Route::PLAIN, ASKS);
    let id = start().pending("publish", "{}");
    assert_eq!(start().pending("publish", "{}"), id);
    home.approve(&id);
    // Killed with the call under way.
    start().forward(&Route::PLAIN.call(1, "publish", "{}"));
    assert_ne!(start().pending("publish", "{}"), id);
}

#[test]
fn an_approval_is_not_spent_on_a_server_that_is_down() {
    each(Route::speaking(MODERN).filter(|route| route.back == Back::Json), |route| {
        // A TLS handshake that is cut off shows that nothing was sent.
        let down = Server::start(route.back, false, true);
        down.refuse_connections(true);
        let mut rig =
            Setup::with_server(route, down).policy(ASKS).args(&["--name", "notes"]).start();
        let mut up = proxy_in(&rig.home, route, ASKS);
        let id = up.pending("publish", "{}");
        rig.home.approve(&id);
        let error = error_for(1, &rig.client.ask(&route.call(1, "publish", "{}")));
        assert_eq!(error.matches("was not sent").count(), 1, "{error}");
        up.allowed("publish", "{}");
    });
}

#[test]
fn an_approval_is_spent_unless_the_status_says_that_nothing_ran() {
    let routes = Route::all().filter(|route| route.back == Back::Json);
    let statuses = [(401, false), (429, false), (500, true), (504, true)];
    each(routes, |route| {
        let mut rig = Rig::start(route);
        for (status, may_have_run) in statuses {
            let arguments = format!(r#"{{"case":{status}}}"#);
            let id = rig.pending("publish", &arguments);
            rig.home.approve(&id);
            let call = rig.forward(&route.call(1, "publish", &arguments));
            call.outlet.reply_with_status(status, r#"{"problem":"no"}"#);
            rig.client.next();
            if may_have_run {
                assert_ne!(rig.pending("publish", &arguments), id);
            } else {
                rig.allowed("publish", &arguments);
            }
        }
    });
}

#[test]
fn an_approved_call_must_still_fit_the_budget() {
    let policy = "allowed_tools: [echo]\napproval_required: [publish]\n\
                  approvals: {hold_seconds: 0}\nbudget: {max_tool_calls: 1}";
    let mut rig = proxy_in(&Arc::new(Home::new()), Route::PLAIN, policy);
    let id = rig.pending("publish", "{}");
    rig.home.approve(&id);
    rig.allowed("echo", "{}");
    rig.refused("publish", "{}", "budget_exceeded");
    proxy_in(&rig.home, Route::PLAIN, policy).allowed("publish", "{}");
}

#[test]
fn the_approver_sees_everything_but_credentials() {
    let mut rig = Rig::start(Route::PLAIN);
    let (token, long) = (fake_token(), "word ".repeat(4000));
    let arguments = format!(
        r#"{{"to":"ann@example.com","body":"{long}END","note":"use {token}","file":"a\u202eb\u200b\u001b[2J"}}"#
    );
    rig.pending("publish", &arguments);
    for command in [&["approval", "list"][..], &["approval", "list", "--json"]] {
        let shown = rig.home.run(command).ok();
        for text in ["ann@example.com", &format!("{long}END"), r"a\u202eb\u200b\u001b[2J"] {
            assert!(shown.contains(text), "no {text:.40} in {}", shown.replace(&long, "…"));
        }
        assert!(!shown.contains(&token) && !shown.contains(['\u{202e}', '\u{200b}', '\u{1b}']));
    }
}
