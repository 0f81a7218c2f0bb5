use rustix::process::Signal;
use serde_json::{Value, json};

use super::ECHO;
use crate::support::{Control, Db, Home, Process, message, on_each_database, run, sql, text, wait};

on_each_database!(
    lists_page_and_filter,
    bad_requests_say_what_is_wrong,
    a_repeated_creation_happens_once,
    versions_are_immutable_and_a_stale_update_conflicts,
    quotas_and_rate_limits_bind,
    events_resume_across_a_restart,
    a_proxys_calls_are_steps_stats_and_threats,
);

fn lists_page_and_filter(db: Db) {
    let control = Control::start(db);
    let admin = control.admin();
    control.apply(ECHO);
    let mut made: Vec<String> = (0..5)
        .map(|_| text(&admin.ok("POST /v1/runs", json!({"agent_id": "bot"}))["id"]))
        .collect();
    admin.ok(&format!("POST /v1/runs/{}/cancel", made[2]), Value::Null);
    let cancelled = admin.get("/v1/runs?status=cancelled&agent_id=bot");
    assert_eq!(
        (&cancelled["total"], text(&cancelled["runs"][0]["id"])),
        (&json!(1), made[2].clone())
    );

    let (mut page, mut seen) = (admin.get("/v1/runs?limit=2"), Vec::new());
    loop {
        seen.extend(page["runs"].as_array().unwrap().iter().map(|run| text(&run["id"])));
        let Some(cursor) = page["next_cursor"].as_str() else { break };
        page = admin.get(&format!("/v1/runs?limit=2&cursor={cursor}"));
    }
    made.sort_by(|a, b| b.cmp(a));
    assert_eq!(seen, made);
    assert_eq!(admin.get("/v1/runs?offset=4")["runs"][0]["id"], made[4]);
}

fn bad_requests_say_what_is_wrong(db: Db) {
    let control = Control::start(db);
    let admin = control.admin().with("x-request-id", "trace-1");
    let large = json!({"name": "x".repeat(1 << 20)});
    for (line, body, status, says) in [
        ("GET /v1/runs?staus=running", Value::Null, 400, "staus"),
        ("GET /v1/runs?limit=0", Value::Null, 400, "limit"),
        ("GET /v1/audit?cursor=x", Value::Null, 400, "cursor"),
        ("GET /v1/runs/%00", Value::Null, 404, "no such run"),
        ("GET /v1/nothing", Value::Null, 404, ""),
        ("POST /v1/runs", json!({"agent_id": "nobody"}), 404, "ferrule apply"),
        ("POST /v1/api-keys", json!({"role": "sidecar"}), 400, "agent"),
        (
            "POST /v1/registry/agents",
            json!({"name": "a", "alowed_tools": []}),
            400,
            "allowed_tools",
        ),
        ("POST /v1/registry/agents", json!({"name": "a", "policy": "none"}), 400, "no policy"),
        ("PUT /v1/security/config", json!({"mode": "loud"}), 400, "enforce"),
        ("POST /v1/workspaces", large, 413, "limit"),
        ("POST /v1/workspaces", json!({"name": "default"}), 409, ""),
    ] {
        let (got, answer) = admin.ask(line, body);
        assert!(
            got == status && text(&answer["error"]["message"]).contains(says),
            "{line}: {got} {answer}"
        );
        assert_eq!(answer["error"]["request_id"], "trace-1");
    }
    assert_eq!(admin.get("/v1/registry/agents")["total"], 0);
    let odd = "'); DROP TABLE runs;-- ? \u{0} \\";
    let made = admin
        .ok("POST /v1/registry/prompts", json!({"name": "p", "template": odd, "description": odd}));
    assert_eq!(made["spec"]["template"], odd);
}

fn a_repeated_creation_happens_once(db: Db) {
    let control = Control::start(db);
    let (api, new) = (control.admin().with("idempotency-key", "k1"), json!({"role": "viewer"}));
    assert_eq!(api.ok("POST /v1/api-keys", new.clone()), api.ok("POST /v1/api-keys", new));
    assert_eq!(api.ask("POST /v1/api-keys", json!({"role": "admin"})).0, 409);
    assert_eq!(api.get("/v1/api-keys")["total"], 2);
}

fn versions_are_immutable_and_a_stale_update_conflicts(db: Db) {
    let control = Control::start(db);
    let admin = control.admin();
    control.apply(ECHO);
    let next = json!({"allowed_tools": ["a"], "expected_version": 1});
    assert_eq!(admin.ok("POST /v1/registry/agents/bot/versions", next.clone())["version"], 2);
    assert_eq!(admin.ask("POST /v1/registry/agents/bot/versions", next).0, 409);
    assert_eq!(
        admin.get("/v1/registry/agents/bot/versions")["versions"][1]["spec"]["allowed_tools"],
        json!(["echo"])
    );
    admin.ok("POST /v1/registry/agents/bot/versions", json!({"version": "1.2.3", "model": "m"}));
    admin.ok(
        "POST /v1/policies",
        json!({"name": "p", "allowlist": {"allowed": ["a", "b"], "denied": ["c"]}}),
    );
    let narrowed = admin.ok("PATCH /v1/policies/p", json!({"allowed_tools": ["a"]}));
    assert_eq!(narrowed["spec"], json!({"allowed_tools": ["a"], "denied_tools": ["c"]}));
    let shown = admin.ok("PUT /v1/security/config", json!({"mode": "enforce", "version": 1}));
    assert_eq!(
        (text(&shown["previous_mode"]), &shown["velocity"]["loop_threshold"]),
        ("shadow".into(), &json!(3))
    );
    assert_eq!(shown["overrides"], json!({"mode": "enforce"}));
    assert_eq!(
        admin.ask("PUT /v1/security/config", json!({"mode": "shadow", "version": 1})).0,
        409
    );
    assert!(
        sql(&control.database_url(), "UPDATE versions SET source = ''")
            .unwrap_err()
            .contains("append-only")
    );
}

fn quotas_and_rate_limits_bind(db: Db) {
    let control = Control::start(db);
    let (key, admin) = (control.bot(ECHO), control.admin());
    admin.ok("PUT /v1/tenants/default/quotas", json!({"concurrent_run_limit": 1}));
    admin.ok("POST /v1/runs", json!({"agent_id": "bot"}));
    assert_eq!(
        admin.ask("POST /v1/runs", json!({"agent_id": "bot"})).1["error"]["code"],
        "BUDGET_EXCEEDED"
    );

    admin.ok("PUT /v1/tenants/default/quotas", json!({"requests_per_minute": 3}));
    let refused = wait::for_some("the rate limit", || {
        Some(admin.open("GET /v1/runs", "")).filter(|response| response.status == 429)
    });
    let headers = ["x-ratelimit-limit", "x-ratelimit-remaining"].map(|name| refused.head.get(name));
    assert!(
        headers == [Some("3"), Some("0")] && refused.head.get("retry-after").is_some(),
        "{:?}",
        refused.head
    );
    control.proxy(&key).allowed("echo", "{}");
    admin.ok("PUT /v1/tenants/default/quotas", json!({}));
    admin.get("/v1/runs");
}

fn events_resume_across_a_restart(db: Db) {
    let control = Control::start(db);
    let admin = control.admin();
    let mut events = admin.open("GET /v1/events", "");
    control.apply(ECHO);
    let first = message::parse(&events.message().unwrap());
    assert_eq!(first["action"], "agent.created");

    // An open stream does not hold up a shutdown.
    let mut process = control.process.lock().unwrap().take().unwrap();
    process.signal(Signal::TERM);
    assert_eq!((events.message(), process.wait_for_exit().code()), (None, Some(0)));
    control.revive();
    control.run("agent pause bot").ok();
    let mut events =
        admin.with("last-event-id", &first["seq"].to_string()).open("GET /v1/events", "");
    assert_eq!(message::parse(&events.message().unwrap())["action"], "agent.paused");
}

fn a_proxys_calls_are_steps_stats_and_threats(db: Db) {
    let control = Control::start(db);
    let policy = "allowed_tools: [echo]\nprices: [{tools: [echo], cents: 2}]\nbudget: {max_cost_cents: 50}\nairlock: {mode: enforce}";
    let (mut rig, admin) = (control.proxy(&control.bot(policy)), control.admin());
    rig.allowed("echo", r#"{"n":18446744073709551617}"#);
    rig.refused("echo", r#"{"code":"eval(input())"}"#, "airlock");
    control.audited("tool.denied", 1);

    let run = &admin.get("/v1/runs")["runs"][0];
    assert_eq!(
        (&run["tool_calls"], &run["cost_cents"], &run["threat_count"]),
        (&json!(1), &json!(2), &json!(1))
    );
    assert_eq!(
        (&run["forecast"]["linear_cost_cents"], &run["budget_breach_projected"]),
        (&json!(102.0), &json!(true))
    );
    let steps =
        admin.open(&format!("GET /v1/runs/{}/steps", text(&run["id"])), "").message().unwrap();
    assert!(steps.contains("18446744073709551617"), "{steps}");
    assert_eq!(
        [0, 1].map(|step| text(&message::parse(&steps)["steps"][step]["status"])),
        ["completed", "skipped"]
    );
    let threat = &admin.get("/v1/security/threats?action=blocked")["threats"][0];
    assert_eq!(
        (text(&threat["violation_type"]), text(&threat["location"])),
        ("rce_pattern".into(), "/code".into())
    );
    let stats = admin.get("/v1/registry/agents/bot/stats");
    assert_eq!((&stats["calls"], &stats["refused"]), (&json!(2), &json!(1)));
    assert_eq!(rig.home.journal().last().unwrap()["run"], run["id"]);
}

#[test]
fn with_no_configuration_it_shows_its_first_key_once_and_can_serve_tls() {
    let home = Home::new();
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (certificate, key) = (
        home.write("cert.pem", &identity.cert.pem()),
        home.write("key.pem", &identity.signing_key.serialize_pem()),
    );
    let serve = |more: &[&str]| {
        let process =
            Process::start(home.ferrule().args(["control", "serve", "--listen", "0"]).args(more));
        process.wait_for_stderr("listening on");
        process
    };
    let word_after = |text: String, mark: &str| {
        text.split_once(mark).map(|(_, rest)| rest.split_whitespace().next().unwrap().to_owned())
    };
    let admin_key = word_after(serve(&[]).stderr(), "FERRULE_API_KEY=").unwrap();

    let second = serve(&["--tls-cert", &certificate, "--tls-key", &key]);
    assert_eq!(word_after(second.stderr(), "FERRULE_API_KEY="), None);
    let mut list = home.ferrule();
    list.args(["key", "list"])
        .env("FERRULE_API_KEY", admin_key)
        .env("CONTROL_PLANE_URL", word_after(second.stderr(), "listening on ").unwrap());
    assert!(run(&mut list).stderr.contains("certificate"));
    assert!(run(list.env("FERRULE_CA_FILE", certificate)).ok().contains("first admin"));
}

#[test]
fn the_docs_page_needs_nothing_from_elsewhere() {
    let control = Control::start(Db::Sqlite);
    let page = control.admin().open("GET /docs", "").message().unwrap();
    assert!(
        page.contains("PUT /v1/approvals/{approval_id}")
            && !page.contains("<script")
            && !page.contains("=\"http")
    );
}
