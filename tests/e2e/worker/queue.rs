use std::{
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::{Value, json};

use super::{BOT, Site, post};
use crate::support::{
    Control, Db, Process,
    model::{self, Model, Say},
    on_each_database, test_url, text, wait,
};

on_each_database!(
    workers_share_the_runs_and_drive_each_once,
    a_job_that_makes_no_progress_becomes_a_dead_letter
);

fn poster() -> Model {
    Model::start(|asked| {
        if asked.turn == 0 { Say::Calls(vec![post(asked.prompt())]) } else { model::text("Done.") }
    })
}

fn all_run_once(site: &Site, count: usize) {
    let mut tasks: Vec<String> = (0..count).map(|number| format!("{number:02}")).collect();
    let ids: Vec<String> = tasks.iter().map(|task| site.start(task)).collect();
    for id in ids {
        assert_eq!(site.ends(&id, "completed")["step_count"], 3);
    }
    let mut asked: Vec<String> = site
        .model
        .asked()
        .iter()
        .filter(|asked| asked.turn == 1 && asked.prompt().len() == 2)
        .map(|asked| asked.prompt().into())
        .collect();
    asked.sort();
    tasks.sort();
    assert_eq!(asked, tasks);
}

fn workers_share_the_runs_and_drive_each_once(db: Db) {
    let site = Site::new(db, BOT, poster());
    let _workers = [site.worker(), site.worker()];
    all_run_once(&site, 24);
    site.control.audited("tool.invoked", 24);
}

/// As a worker would that dies at once.
fn take_and_die(site: &Site) -> Value {
    let request = json!({"worker": "doomed", "capacity": 1, "lease_ms": 500});
    site.control.with_key(&site.key).ok("POST /v1/jobs/claim", request)["jobs"][0].clone()
}

fn a_job_that_makes_no_progress_becomes_a_dead_letter(db: Db) {
    let site = Site::new(db, BOT, poster());
    let (id, mut leases) = (site.start("go"), Vec::new());
    wait::until("the job to be given up", || {
        leases.extend(take_and_die(&site).get("lease_id").cloned());
        site.jobs("dead").len() == 1
    });
    assert_eq!(leases.len(), 5);
    assert!(text(&site.ends(&id, "failed")["status_reason"]).contains("made no progress"));
    let late =
        json!({"lease_id": leases[4], "body": {"status": "completed", "output": 1, "note": null}});
    assert_eq!(
        site.control.with_key(&site.key).ask(&format!("POST /v1/jobs/{id}/release"), late).0,
        409
    );
    let _worker = site.worker();
    assert_eq!(site.control.run(&format!("run resume {id} --wait")).ok(), "Done.\n");
}

fn redis(command: &str) -> String {
    let url = test_url("FERRULE_TEST_REDIS_URL");
    let (mut socket, mut answer) = (
        TcpStream::connect(url.trim_start_matches("redis://").trim_end_matches('/')).unwrap(),
        String::new(),
    );
    write!(socket, "{command}\r\nQUIT\r\n").unwrap();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
#[ignore = "needs PostgreSQL and Redis; run scripts/test"]
fn with_redis_jobs_come_through_a_consumer_group_and_outlast_its_loss() {
    let control =
        Control::start_with(Db::Postgres, &[("REDIS_URL", &test_url("FERRULE_TEST_REDIS_URL"))]);
    let site = Site::under(control, BOT, poster());
    let stream =
        format!("ferrule:jobs:{}", text(&site.control.admin().get("/v1/tenants/default")["id"]));
    let (reclaimed, replica) = (site.start("reclaimed"), site.control.replica());
    wait::until("the entry", || redis(&format!("XLEN {stream}")).starts_with(":1"));
    wait::until("the job to be taken", || take_and_die(&site).is_object());
    assert!(redis(&format!("XPENDING {stream} workers")).contains("doomed"));

    let lost = site.start("lost");
    wait::until("its entry", || redis(&format!("XLEN {stream}")).starts_with(":2"));
    let newest = redis(&format!("XREVRANGE {stream} + - COUNT 1"));
    redis(&format!("XDEL {stream} {}", newest.lines().nth(3).unwrap()));
    let _workers = [&site.control, &replica].map(|control| {
        Process::start(
            site.command().env("CONTROL_PLANE_URL", control.url()).env("WORKER_LEASE_MS", "2000"),
        )
    });
    for id in [reclaimed, lost] {
        site.ends(&id, "completed");
    }
    wait::until("every entry to be acknowledged", || {
        redis(&format!("XLEN {stream}")).starts_with(":0")
    });
    redis(&format!("DEL {stream}"));
    all_run_once(&site, 8);
    wait::until("the group to be empty", || {
        redis(&format!("XPENDING {stream} workers")).starts_with("*4\r\n:0")
    });
}

#[test]
fn a_run_that_a_proxy_joins_is_not_for_workers_and_has_no_default_limits() {
    let site = Site::new(Db::Sqlite, "default_model: m\nallowed_tools: [echo]", poster());
    let (id, key) =
        (site.start("go"), site.control.admin().key(json!({"role": "sidecar", "agent": "bot"})));
    let mut rig = site.control.setup(&key).args(&["--run", &id]).start();
    (0..51).for_each(|number| rig.allowed("echo", &format!(r#"{{"n": {number}}}"#)));
    assert!(site.jobs("ready").is_empty());
    site.control.apply("allowed_tools: [echo]");
    assert!(
        site.control.run("run create --agent bot --task go").stderr.contains("no `default_model`")
    );
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn the_checkpoint_key_can_be_replaced_and_without_it_nothing_opens() {
    let site = Site::under(
        Control::start_with(Db::Postgres, &[("FERRULE_CHECKPOINT_KEY", "old")]),
        BOT,
        poster(),
    );
    let id = site.start("go");
    let claim = |key: &str| {
        let replica = site.control.replica_with(&[("FERRULE_CHECKPOINT_KEY", key)]);
        replica.admin().ask(&format!("POST /v1/runs/{id}/replay"), json!({})).0
    };
    assert_eq!(["other", "new,old", "new", "old"].map(claim), [409, 201, 201, 409]);
}
