//! Control, two workers and five proxies, and what each fault does to them.

use std::io::BufReader;
use std::process::{ChildStdin, ChildStdout, Command};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use super::machine::{Clock, Databases, Disk, kill};
use super::{Fault, load};
use crate::support::{Api, Cable, Control, Db, Home, Process, Receiver, model::Model, wait};

const TALKER: &str = "talker";
pub(super) const SPENDER: &str = "spender";
const RUNNER: &str = "runner";
/// The agent of each proxy. The first keeps its journal on the small disk.
pub(super) const CALLERS: [&str; 5] = [TALKER, TALKER, TALKER, SPENDER, SPENDER];
pub(super) const CALLS_A_RUN: u64 = 4;

type Slot = Mutex<Option<Process>>;

pub(super) struct World {
    pub(super) control: Control,
    pub(super) admin: Api,
    pub(super) takes_new_runs: AtomicBool,
    pub(super) is_loaded: AtomicBool,
    /// Whether a proxy has refused a call for want of a journal since the disk was last filled.
    pub(super) felt_full_disk: AtomicBool,
    /// From the proxies and workers to control.
    links: Cable,
    proxies: [Slot; CALLERS.len()],
    workers: [Slot; 2],
    keys: [String; CALLERS.len()],
    worker_key: String,
    tools_url: String,
    model: Model,
    databases: Option<Databases>,
    disk: Disk,
    controls_clock: Clock,
    fleets_clock: Clock,
    home: Home,
}

impl World {
    /// With the tool server, whose record is the evidence.
    pub(super) fn start(db: Db, budget: u64) -> (Self, Receiver) {
        let (home, tools) = (Home::new(), Receiver::of_json(load::answer_as_tools));
        let [controls_clock, fleets_clock] =
            ["controls-clock", "fleets-clock"].map(|name| Clock::new(home.path(name)));
        let databases = (db == Db::Postgres).then(Databases::start);
        let clock = controls_clock.variables();
        let mut environment: Vec<_> =
            clock.iter().map(|(name, value)| (*name, value.as_str())).collect();
        environment.extend(
            databases
                .iter()
                .flat_map(|it| [("DATABASE_URL", &*it.postgres), ("REDIS_URL", &*it.redis)]),
        );
        let control = Control::start_with(Db::Sqlite, &environment);
        let shared =
            "allowed_tools: [echo, spend]\napproval_required: [publish]\ndenied_tools: [erase]";
        for (name, own) in [
            (TALKER, "approvals: {hold_seconds: 1}".to_owned()),
            (SPENDER, format!("budget: {{scope: agent, max_tool_calls: {budget}}}")),
            (
                RUNNER,
                format!(
                    "default_model: claude-sonnet-4-20250514\nidempotent_tools: [echo]\nbudget: {{max_tool_calls: {CALLS_A_RUN}}}"
                ),
            ),
        ] {
            control.home.write("agent.yaml", &format!("name: {name}\n{shared}\n{own}"));
            control.run("apply -f agent.yaml").ok();
        }
        home.write(
            "servers.json",
            &json!({"servers": [{"name": "tools", "url": tools.url}]}).to_string(),
        );
        let admin = control.admin();
        let world = Self {
            links: Cable::to(control.cable.address),
            keys: CALLERS.map(|agent| admin.key(json!({"role": "sidecar", "agent": agent}))),
            worker_key: admin.key(json!({"role": "worker"})),
            takes_new_runs: true.into(),
            is_loaded: true.into(),
            felt_full_disk: false.into(),
            proxies: Default::default(),
            workers: Default::default(),
            tools_url: tools.url.clone(),
            model: Model::start(load::answer_as_model),
            disk: Disk::mount(&home),
            control,
            admin,
            databases,
            controls_clock,
            fleets_clock,
            home,
        };
        world.heal(Fault::KillWorker);
        (world, tools)
    }

    fn member(&self, key: &str) -> Command {
        let mut command = self.home.ferrule();
        command.envs(self.fleets_clock.variables()).env("FERRULE_API_KEY", key);
        command
    }

    fn control_url(&self) -> String {
        format!("http://{}", self.links.address)
    }

    /// The proxy ends when its input is dropped.
    pub(super) fn start_proxy(&self, number: usize) -> (ChildStdin, BufReader<ChildStdout>) {
        let state = if number == 0 {
            self.disk.root.join("state")
        } else {
            self.home.path(&format!("proxy-{number}"))
        };
        let mut command = self.member(&self.keys[number]);
        command.env("FERRULE_HOME", state).args([
            "proxy",
            "--control",
            &self.control_url(),
            "--agent",
            CALLERS[number],
        ]);
        let mut slot = self.proxies[number].lock().unwrap();
        kill(slot.take());
        let child = &mut slot
            .insert(Process::start(command.args([
                "--upstream",
                &self.tools_url,
                "--journal-size",
                "4MiB",
            ])))
            .child;
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()))
    }

    fn start_worker(&self, number: usize) -> Process {
        let mut command = self.member(&self.worker_key);
        command
            .env("CONTROL_PLANE_URL", self.control_url())
            .env("FERRULE_HOME", self.home.path(&format!("worker-{number}")));
        command.envs([("WORKER_LEASE_MS", "3000"), ("WORKER_RETRY_DELAY_MS", "10")]);
        Process::start(self.model.serve_for(&mut command).args([
            "worker",
            "--servers",
            "servers.json",
        ]))
    }

    pub(super) fn stop_workers(&self) {
        self.workers.iter().for_each(|slot| kill(slot.lock().unwrap().take()));
    }

    pub(super) fn submit_run(&self, number: u64) -> Option<Value> {
        self.admin.attempt(
            "POST /v1/runs",
            &json!({"agent_id": RUNNER, "input": {"task": number.to_string()}}).to_string(),
        )
    }

    /// Every page of a list.
    pub(super) fn list(&self, query: &str, key: &str) -> Vec<Value> {
        let (mut all, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = self.admin.get(&format!("{query}&limit=1000{cursor}"));
            all.extend(page[key].as_array().unwrap().iter().cloned());
            let Some(next) = page["next_cursor"].as_str() else { return all };
            cursor = format!("&cursor={next}");
        }
    }

    pub(super) fn runs(&self) -> Vec<Value> {
        self.list(&format!("/v1/runs?agent_id={RUNNER}"), "runs")
    }

    pub(super) fn open_runs(&self) -> Vec<Value> {
        self.runs().into_iter().filter(|run| run["completed_at"].is_null()).collect()
    }

    pub(super) fn inflict(&self, fault: Fault, choice: usize) {
        let hours = [-2, 2][choice % 2];
        match fault {
            Fault::KillProxy => {
                kill(self.proxies[choice % self.proxies.len()].lock().unwrap().take())
            }
            Fault::KillWorker => {
                kill(self.workers[choice % self.workers.len()].lock().unwrap().take())
            }
            Fault::KillControl => {
                kill(self.control.process.lock().unwrap().take());
                self.control.kill();
            }
            Fault::CrashPostgres => self.databases.iter().for_each(Databases::crash_postgres),
            Fault::EmptyRedis => self.databases.iter().for_each(Databases::empty_redis),
            Fault::CutLinks => self.links.plug_into(None),
            Fault::StallLinks => self.links.stall(true),
            Fault::FillDisk => {
                self.felt_full_disk.store(false, SeqCst);
                self.disk.fill();
                wait::until("the full disk to be felt", || self.felt_full_disk.load(SeqCst));
            }
            Fault::StepControlsClock => self.controls_clock.set_off_by(hours),
            Fault::StepFleetsClock => self.fleets_clock.set_off_by(hours),
        }
    }

    pub(super) fn heal(&self, fault: Fault) {
        match fault {
            // A proxy's caller starts it again.
            Fault::KillProxy | Fault::CrashPostgres | Fault::EmptyRedis => {}
            Fault::KillWorker => {
                for (number, slot) in self.workers.iter().enumerate() {
                    slot.lock().unwrap().get_or_insert_with(|| self.start_worker(number));
                }
            }
            Fault::KillControl => self.control.revive(),
            Fault::CutLinks => self.links.plug_into(Some(self.control.cable.address)),
            Fault::StallLinks => self.links.stall(false),
            Fault::FillDisk => self.disk.make_room(),
            Fault::StepControlsClock => self.controls_clock.set_off_by(0),
            Fault::StepFleetsClock => self.fleets_clock.set_off_by(0),
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for slot in self.proxies.iter().chain(&self.workers).chain([&self.control.process]) {
            kill(slot.lock().ok().and_then(|mut slot| slot.take()));
        }
    }
}
