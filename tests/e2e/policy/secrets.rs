//! No planted secret reaches a stored file or the log.

use std::fs;

use serde_json::json;

use super::fake_token;
use crate::support::message::{notification, response};
use crate::support::{Route, Setup};

const POLICY: &str = r#"
allowed_tools: ['*']
approval_required: ['publish*']
approvals: {hold_seconds: 0}
budget: {scope: agent, max_tool_calls: 100}
rules:
  - {id: fails, tools: [count], when: int(args.text) > 1, effect: deny}
  - {id: looks-up, tools: [pick], when: 'args[args.text] > 1', effect: deny}
  - {id: reads, methods: [resources/read], effect: approve}
airlock: {exfiltration: {allowed_domains: [example.com]}}
"#;

#[test]
fn a_secret_in_a_call_an_approval_or_a_result_is_stored_and_logged_nowhere() {
    let (route, token) = (Route::PLAIN, fake_token());
    let password = ["plum", "Tree", "-8841"].concat();
    let mut rig = Setup::new(route).policy(POLICY).start();
    let schema = json!({"additionalProperties": false, "properties": {"text": {"enum": ["a"], "default": token}}});
    let list = rig.forward(&route.request(1, "tools/list", ""));
    let tools = json!({"tools": [{"name": "echo", "inputSchema": schema}, {"name": token}]});
    rig.answer(&list, &response(1, &tools.to_string()));

    let arguments = json!({
        "text": token, &token: 1, "password": password,
        "url": format!("https://ann:{password}@{token}.example/?key={token}"),
    })
    .to_string();
    for tool in ["echo", "fetch", &token] {
        let call = rig.forward(&route.call(2, tool, &arguments));
        call.outlet.send(&format!("debug: got {token}"));
        call.reply_text(&format!("key {token}"));
        rig.client.next();
    }
    rig.refused("count", &arguments, "rule_error");
    rig.refused("pick", &json!({"text": token}).to_string(), "rule_error");
    rig.pending(&format!("publish {token}"), &arguments);
    let id = rig.pending("publish", &arguments);
    rig.home.run(&["approval", "reject", &id, "--reason", &format!("not with {token}")]).ok();
    rig.refused("publish", &arguments, "approval_rejected");
    rig.client.ask(&route.request(3, "resources/read", &format!(r#""uri":"doc://a?key={token}""#)));
    rig.client.ask(&route.call(4, "echo", &format!(r#"{{"{token}":1,"{token}":2}}"#)));
    let call = rig.forward(&route.call(5, "echo", "{}"));
    call.outlet.send(&notification("notifications/tasks", &arguments));
    rig.client.next();
    rig.proxy.process.wait_for_stderr("`resources/read` waits for approval");

    let stored = rig.home.state_files().into_iter().map(|file| {
        (file.display().to_string(), String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned())
    });
    for (place, text) in stored.chain([("stderr".into(), rig.proxy.process.stderr())]) {
        // A host name is lowered, and is no less secret for it.
        for line in text.to_lowercase().lines() {
            for secret in [token.split_once('_').unwrap().1, &password] {
                assert!(!line.contains(&secret.to_lowercase()), "{place}: {line}");
            }
        }
    }
}
