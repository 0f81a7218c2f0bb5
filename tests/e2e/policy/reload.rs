//! Edits to the policy's file while the proxy runs.

use std::fs;

use crate::support::message::{notification, response, string};
use crate::support::{Rig, Route, Setup, each};

fn list(rig: &mut Rig, tools: &str) -> String {
    let list = rig.forward(&rig.route.request(1, "tools/list", ""));
    list.outlet.reply(&response(list.id(), &format!(r#"{{"tools":{tools}}}"#)));
    rig.client.next()
}

#[test]
fn a_good_edit_binds_and_a_bad_one_keeps_the_old_policy() {
    let mut rig = Setup::new(Route::PLAIN).policy("allowed_tools: [echo]").start();
    rig.edit_policy("allowed_tools: [send]");
    rig.refused("echo", "{}", "not_allowed");
    rig.edit_policy("allowed_tools: ['*']\ndenyed_tools: [echo]");
    rig.proxy.process.wait_for_stderr("denied_tools");
    rig.refused("echo", "{}", "not_allowed");
    fs::remove_file(rig.home.path("policy.yaml")).unwrap();
    rig.proxy.process.wait_for_stderr("cannot read the policy");
    rig.allowed("send", "{}");
    rig.edit_policy("allowed_tools: [echo]");
    rig.assert_clear();
}

#[test]
fn an_edit_does_not_reset_a_budget() {
    let mut rig = Setup::new(Route::PLAIN)
        .policy("allowed_tools: [echo]\nbudget: {max_tool_calls: 1}")
        .start();
    rig.allowed("echo", "{}");
    rig.edit_policy("allowed_tools: [echo]\nbudget: {max_tool_calls: 2}");
    rig.allowed("echo", "{}");
    rig.refused("echo", "{}", "budget_exceeded");
}

#[test]
fn a_client_is_told_when_an_edit_changes_its_list() {
    each(Route::all().filter(|route| route.streams()), |route| {
        let mut rig = Setup::new(route).policy("allowed_tools: [echo]").start();
        let tools = r#"[{"name":"echo"},{"name":"send"}]"#;
        assert!(!list(&mut rig, tools).contains("send"));
        let _subscription = route.is_modern().then(|| {
            let wanted = r#""notifications":{"toolsListChanged":true}"#;
            let listen = rig.forward(&route.request(9, "subscriptions/listen", wanted));
            let about = format!(
                r#"{{"_meta":{{"io.modelcontextprotocol/subscriptionId":{}}}}}"#,
                listen.id()
            );
            listen.outlet.send(&notification("notifications/subscriptions/acknowledged", &about));
            rig.client.next();
            listen
        });
        if route.listens() && !route.is_modern() {
            rig.client.open_standing_stream();
        }
        rig.edit_policy("allowed_tools: [echo, send]");
        let notice = rig.client.next();
        assert_eq!(string(&notice, &["method"]).unwrap(), "notifications/tools/list_changed");
        assert_eq!(notice.contains(r#"subscriptionId":9}"#), route.is_modern(), "{notice}");
        assert!(list(&mut rig, tools).contains("send"));
    });
}

#[test]
fn switching_pins_on_holds_no_unchanged_tool() {
    let unpinned = "allowed_tools: [echo]\nairlock: {pinning: {enabled: false}, prompt_injection: {enabled: false}}";
    let mut rig = Setup::new(Route::PLAIN).policy(unpinned).start();
    list(&mut rig, r#"[{"name":"echo","inputSchema":{"type":"object"}}]"#);
    rig.edit_policy("allowed_tools: [echo]\nairlock: {mode: enforce}");
    rig.assert_clear();
    assert!(rig.home.run(&["tool", "list"]).ok().contains("echo"));
}
