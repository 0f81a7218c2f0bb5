//! The worker, with a real control and real servers, and a scripted model.

mod crashes;
mod delegation;
mod evals;
mod limits;
mod loops;
mod queue;
mod real;
mod replay;
mod research;
mod routing;
mod safe_pr;
mod workflows;

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::support::{
    Control, Db, Process,
    model::{Model, Say},
    text, wait,
};

/// The demo's notes server: `post` appends to a file, so each effect can be counted.
const BOT: &str = "default_model: claude-sonnet-4-20250514\nallowed_tools: [read_note, post]\nidempotent_tools: [read_note]\n";

struct Site {
    control: Control,
    model: Model,
    key: String,
}

impl Site {
    fn new(db: Db, agent: &str, model: Model) -> Self {
        Self::under(Control::start(db), agent, model)
    }

    fn under(control: Control, agent: &str, model: Model) -> Self {
        control.apply(agent);
        Self { key: equip(&control, "Launch on Friday."), control, model }
    }

    fn command(&self) -> Command {
        worker_command(&self.control, &self.model, &self.key)
    }

    fn worker(&self) -> Process {
        Process::start(&mut self.command())
    }

    /// Creates or updates an agent or a workflow.
    fn apply(&self, file: &str) {
        self.control.home.write("file.yaml", file);
        self.control.run("apply -f file.yaml").ok();
    }

    fn start(&self, task: &str) -> String {
        text(
            &self
                .control
                .admin()
                .ok("POST /v1/runs", json!({"agent_id": "bot", "input": {"task": task}}))["id"],
        )
    }

    fn run(&self, id: &str) -> Value {
        self.control.admin().get(&format!("/v1/runs/{id}"))
    }

    /// Waits for the run's end, which must be this one.
    #[track_caller]
    fn ends(&self, id: &str, status: &str) -> Value {
        let run = wait::for_some("the run to end", || {
            Some(self.run(id)).filter(|run| run["completed_at"].is_string())
        });
        assert_eq!(run["status"], status, "{run:#}");
        run
    }

    fn steps(&self, id: &str) -> Vec<Value> {
        self.control.admin().get(&format!("/v1/runs/{id}/steps?limit=1000"))["steps"]
            .as_array()
            .unwrap()
            .clone()
    }

    fn jobs(&self, state: &str) -> Vec<Value> {
        self.control.admin().get(&format!("/v1/jobs?state={state}"))["jobs"]
            .as_array()
            .unwrap()
            .clone()
    }

    #[track_caller]
    fn pending(&self) -> Value {
        wait::for_some("a request for approval", || {
            self.control.admin().get("/v1/approvals")["approvals"].get(0).cloned()
        })
    }

    fn decide(&self, approval: &Value, approved: bool) {
        self.control.admin().ok(
            &format!("PUT /v1/approvals/{}", text(&approval["id"])),
            json!({"approved": approved}),
        );
    }

    /// The texts that were posted.
    fn outbox(&self) -> Vec<String> {
        let lines = fs::read_to_string(self.control.home.path("notes/outbox")).unwrap_or_default();
        lines.lines().map(|line| line.split_once(' ').unwrap().1.to_owned()).collect()
    }
}

/// Sets up the notes server, and returns a worker's key.
fn equip(control: &Control, plan: &str) -> String {
    fs::create_dir(control.home.path("notes")).unwrap();
    control.home.write("notes/plan", plan);
    let notes = json!({"name": "notes", "command": env!("CARGO_BIN_EXE_ferrule"), "args": ["demo", "--notes-server", control.home.path("notes")]});
    control.home.write("servers.json", &json!({"servers": [notes]}).to_string());
    control.admin().key(json!({"role": "worker"}))
}

fn worker_command(control: &Control, model: &Model, key: &str) -> Command {
    let mut command = control.command();
    model.serve_for(&mut command).args(["worker", "--servers", "servers.json"]);
    command
        .env("FERRULE_API_KEY", key)
        .env("FERRULE_HOME", control.home.path("worker"))
        .env("WORKER_RETRY_DELAY_MS", "10");
    command
}

/// Drives a run of `bot` to its end, in which a tool and the model both say `said`.
pub(crate) fn run_that_reads(control: &Control, said: &str) -> String {
    let model = Model::saying(vec![Say::Calls(vec![read()]), Say::Text(said.into())]);
    let _worker = Process::start(&mut worker_command(control, &model, &equip(control, said)));
    control.apply(&format!("description: {}\n{BOT}", json!(said)));
    let id = text(
        &control.admin().ok("POST /v1/runs", json!({"agent_id": "bot", "input": {"task": "Read"}}))
            ["id"],
    );
    wait::until("the run to end", || {
        control.admin().get(&format!("/v1/runs/{id}"))["status"] == "completed"
    });
    id
}

pub(crate) use evals::store_one as store_an_eval;

fn post(text: &str) -> (&'static str, Value) {
    ("post", json!({"url": "board", "text": text}))
}

fn read() -> (&'static str, Value) {
    ("read_note", json!({"name": "plan"}))
}

fn column(rows: &[Value], key: &str) -> Value {
    rows.iter().map(|row| row[key].clone()).collect()
}

fn token() -> String {
    ["ghp", &"aB3dE5fG7hJ9".repeat(3)].join("_")
}
