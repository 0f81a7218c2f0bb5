use base64::{Engine, prelude::BASE64_STANDARD};
use ring::hmac;
use serde_json::json;

use crate::support::{Control, Db, Receiver, message, on_each_database, text};

on_each_database!(approvals_threats_and_spent_budgets_are_announced_signed_and_retried);

fn approvals_threats_and_spent_budgets_are_announced_signed_and_retried(db: Db) {
    let control = Control::start(db);
    let plain = Receiver::start(|number| (if number == 0 { 500 } else { 204 }, String::new()));
    let slack = Receiver::start(|_| (200, "ok".into()));
    let secret =
        text(&control.admin().ok("POST /v1/webhooks", json!({"url": plain.url}))["secret"]);
    control.admin().ok("POST /v1/webhooks", json!({"url": slack.url, "format": "slack"}));
    let policy = "allowed_tools: [echo]\napproval_required: ['<*']\napprovals: {hold_seconds: 0}\nbudget: {max_tool_calls: 1}\nairlock: {mode: enforce}";
    let mut rig = control.proxy(&control.bot(policy));
    rig.pending("<!channel>", "{}");
    rig.refused("echo", r#"{"code":"eval(input())"}"#, "airlock");
    rig.allowed("echo", "{}");
    rig.refused("echo", "{}", "budget_exceeded");

    let key = hmac::Key::new(
        hmac::HMAC_SHA256,
        &BASE64_STANDARD.decode(secret.trim_start_matches("whsec_")).unwrap(),
    );
    let actions = [(); 4].map(|()| {
        let (head, body) = plain.next();
        let [id, time, signature] = ["webhook-id", "webhook-timestamp", "webhook-signature"]
            .map(|name| head.get(name).unwrap());
        hmac::verify(
            &key,
            format!("{id}.{time}.{body}").as_bytes(),
            &BASE64_STANDARD.decode(signature.trim_start_matches("v1,")).unwrap(),
        )
        .unwrap();
        text(&message::parse(&body)["action"])
    });
    assert_eq!(
        actions,
        ["approval.requested", "approval.requested", "threat.detected", "budget.exceeded"]
    );
    assert!(
        text(&message::parse(&slack.next().1)["text"])
            .starts_with("bot asks to run &lt;!channel&gt;.")
    );

    let other = control.with_key(&text(
        &control.admin().ok("POST /v1/tenants", json!({"name": "other"}))["admin_key"],
    ));
    assert_eq!(other.ask("POST /v1/webhooks", json!({"url": plain.url})).0, 400);
}
