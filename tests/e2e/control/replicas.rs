use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::json;

use super::{ECHO, until};
use crate::support::{Control, Db, message::text_response, test_url, text, wait};

#[test]
#[ignore = "needs PostgreSQL and Redis; run scripts/test"]
fn two_replicas_act_as_one_and_lose_nothing_with_redis() {
    let url = test_url("FERRULE_TEST_REDIS_URL");
    let redis = |command: &str| {
        let mut stream = TcpStream::connect(url.trim_start_matches("redis://")).unwrap();
        write!(stream, "{command}\r\n").unwrap();
        BufReader::new(stream).lines().map(Result::unwrap)
    };
    let one = Control::start_with(Db::Postgres, &[("REDIS_URL", &url)]);
    let two = one.replica();
    let mut rig = two.proxy(&one.bot(ECHO));
    let agent_id = text(&two.admin().get("/v1/registry/agents/bot")["id"]);
    let mut notices = redis("SUBSCRIBE ferrule:changed");
    assert!(notices.any(|line| line == ":1"));

    one.apply("approval_required: [publish]\nallowed_tools: [new]");
    assert!(notices.any(|line| line.contains(&agent_id)));
    until(&mut rig, "new", None);

    assert_eq!(redis("FLUSHALL").next().unwrap(), "+OK");
    let call = rig.route.call(2, "publish", "{}");
    rig.client.send(&call);
    let request = wait::for_some("a request", || one.json_lines("approval list").pop());
    one.run(&format!("approval approve {}", text(&request["id"]))).ok();
    rig.answer(&rig.expect(&call), &text_response(2, "done"));
    one.audited("tool.invoked", 2);
    one.run("audit verify").ok();

    let remaining = |control: &Control| {
        control
            .admin()
            .open("GET /v1/runs", "")
            .head
            .get("x-ratelimit-remaining")
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    let tenant = one.admin().ok("POST /v1/tenants", json!({"name": "counted"}));
    let [one, two] = [one, two].map(|mut control| {
        control.admin_key = text(&tenant["admin_key"]);
        control
    });
    wait::until("three requests within one minute to be counted together", || {
        let counts = [remaining(&one), remaining(&one), remaining(&two)];
        counts[2] + 2 == counts[0]
    });
}
