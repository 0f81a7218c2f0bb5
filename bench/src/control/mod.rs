//! The control service under a simulated fleet, on each database.

mod ingest;
mod push;

use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use ferrule_api::Client;
use ferrule_api::access::Key;
use ferrule_api::sidecar::{Attach, Attachment};
use serde_json::{Value, json};

use crate::process::Process;
use crate::table::table;

const PAGE_SAMPLES: usize = 9;

#[derive(clap::Args)]
pub(crate) struct Service {
    /// The program to measure
    #[arg(long, value_name = "FILE")]
    pub(crate) ferrule: PathBuf,
    /// Where SQLite's file goes; it should be on a real disk
    #[arg(long, value_name = "FOLDER")]
    scratch: PathBuf,
    /// A PostgreSQL server with an empty `postgres` database
    #[arg(long, value_name = "URL", env = "FERRULE_TEST_POSTGRES_URL")]
    postgres: String,
    #[arg(long, value_parser = ["sqlite", "postgres"], default_values = ["sqlite", "postgres"])]
    only: Vec<String>,
}

impl Service {
    /// `measure` gets the database's name, a scratch folder, and a fresh control's URL and admin key.
    pub(crate) fn on_each_database(
        &self,
        mut measure: impl FnMut(&str, &Path, &str, &str) -> Result<()>,
    ) -> Result<()> {
        std::fs::create_dir_all(&self.scratch)?;
        self.only.iter().try_for_each(|database| {
            let folder = tempfile::tempdir_in(&self.scratch)?;
            let url = if database == "postgres" {
                format!("{}/postgres", self.postgres)
            } else {
                String::new()
            };
            let (_control, address, key) = serve(&self.ferrule, folder.path(), &url)?;
            measure(database, folder.path(), &address, &key)
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    service: Service,
    #[arg(long, default_value_t = 1000)]
    sidecars: usize,
    #[arg(long, default_value_t = 1_000_000)]
    records: u64,
}

/// An admin's client, and one with the key of the agent `bot`.
struct Clients {
    admin: Client,
    sidecar: Client,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let (mut targets, out) = (Vec::new(), &mut io::stdout());
    options.service.on_each_database(|database, _, address, key| {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
        let (push, rate, pages, drawn) = runtime.block_on(async {
            let clients = Clients::new(address, key).await?;
            let push = push::measure(&clients, options.sidecars).await?;
            let (rate, run_id) = ingest::measure(&clients, options.records).await?;
            let lists = pages(&clients.admin, &run_id, options.records).await?;
            anyhow::Ok((push, rate, lists, dashboard(&clients, &run_id).await?))
        })?;
        let rows = pages.iter().chain(&drawn).map(|(path, median, worst)| {
            [path.clone(), format!("{median:.1}"), format!("{worst:.1}")]
        });
        table(out, &format!("Pages on {database}"), ["Page", "Median ms", "Worst ms"], rows)?;
        let slowest = pages.iter().map(|page| page.1).fold(0.0, f64::max);
        let mut target = |name: String, measured: f64, is_met: bool| {
            targets.push([
                database.to_owned(),
                name,
                format!("{measured:.0}"),
                if is_met { "met" } else { "**missed**" }.into(),
            ]);
        };
        target(
            format!("a change in force on {} sidecars, p99 ms, under 250", options.sidecars),
            push,
            push < 250.0,
        );
        target("records ingested a second, at least 10,000".into(), rate, rate >= 10_000.0);
        target(
            format!("slowest list page with {} records, median ms, under 50", options.records),
            slowest,
            slowest < 50.0,
        );
        let slowest = drawn.iter().map(|page| page.1).fold(0.0, f64::max);
        target(
            "slowest page of the dashboard, median ms, under 100".into(),
            slowest,
            slowest < 100.0,
        );
        Ok(())
    })?;
    table(out, "Targets", ["Database", "Target", "Measured", "Verdict"], targets.into_iter())?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn serve(
    ferrule: &Path,
    home: &Path,
    database_url: &str,
) -> Result<(Process, String, String)> {
    let (mut command, key) = (Command::new(ferrule), ferrule_api::id::new("secret")?);
    command
        .args(["control", "serve", "--listen", "0"])
        .stderr(Stdio::piped())
        .env_remove("REDIS_URL");
    let mut control = Process::spawn(
        command
            .env("FERRULE_HOME", home)
            .env("FERRULE_ADMIN_KEY", &key)
            .env("DATABASE_URL", database_url),
    )?;
    let (mut log, mut line) =
        (BufReader::new(control.child.stderr.take().context("no stderr")?), String::new());
    log.read_line(&mut line)?;
    let address = line
        .split_once("listening on ")
        .with_context(|| format!("control did not start: {line}"))?
        .1
        .trim()
        .to_owned();
    std::thread::spawn(move || io::copy(&mut log, &mut io::stderr()));
    Ok((control, address, key))
}

impl Clients {
    async fn new(address: &str, key: &str) -> Result<Self> {
        let connect = |key: &str| Client::with_key(address, key).map_err(|why| anyhow!(why));
        let admin = connect(key)?;
        admin.post::<Value>("/v1/registry/agents", &json!({"name": "bot"})).await?;
        let made: Key =
            admin.post("/v1/api-keys", &json!({"role": "sidecar", "agent": "bot"})).await?;
        Ok(Self { admin, sidecar: connect(&made.key.context("no key")?)? })
    }

    /// Returns the new sidecar's id and its run's.
    async fn attach(&self) -> Result<(String, String)> {
        let sidecar_id = format!("{:032x}", u128::from_le_bytes(ferrule_api::id::random()?));
        let attach = Attach {
            lease_id: None,
            client_id: None,
            sidecar_id,
            agent: "bot".into(),
            run_id: None,
            host: "bench".into(),
            version: "0".into(),
        };
        let Attachment { run_id, .. } = self.sidecar.post("/v1/sidecars", &attach).await?;
        Ok((attach.sidecar_id, run_id))
    }
}

/// Each page with its median and worst time in milliseconds.
async fn pages(admin: &Client, run_id: &str, records: u64) -> Result<Vec<(String, f64, f64)>> {
    let middle = format!("audit?cursor={}", records / 2);
    let lists = [
        "audit",
        "audit?fold=true",
        &middle,
        "audit?action=tool.denied",
        "audit?agent=bot",
        "audit?tool=tool_7",
        "audit?tool=unused",
        "audit?tool=tool_7&action=tool.denied",
        "audit?tool=tool_7&action=tool.invoked",
        "audit?run_id=RUN",
        "audit?since=2020-01-01T00:00:00Z&oldest_first=true",
        "runs/RUN/steps",
        "runs",
        "security/threats",
        "security/threats?risk_level=low",
        "sidecars",
    ];
    time_each(admin, &lists.map(|list| format!("/v1/{list}")), run_id).await
}

/// With a request for approval at the end of the long run.
async fn dashboard(clients: &Clients, run_id: &str) -> Result<Vec<(String, f64, f64)>> {
    let claim = json!({"claim_id": "a", "server": "files", "method": "tools/call", "tool": "write", "request_hash": ferrule_engine::Digest::default(),
        "reason": "It writes.", "arguments": {"old": "a\n".repeat(200), "new": "a\nb\n".repeat(100)}, "expires_in_ms": 600_000});
    clients
        .sidecar
        .post::<Value>(&format!("/v1/sidecars/{}/approvals", clients.attach().await?.0), &claim)
        .await?;
    let pages = "overview overview?range=month approvals runs runs/RUN threats analytics?range=week policies agents agents/bot agents/bot/edit tools \
        workflows audit audit?search=module_7 audit?search=nowhere sidecars logs settings";
    time_each(
        &clients.admin,
        &pages.split_whitespace().map(|page| format!("/{page}")).collect::<Vec<_>>(),
        run_id,
    )
    .await
}

async fn time_each(
    admin: &Client,
    pages: &[String],
    run_id: &str,
) -> Result<Vec<(String, f64, f64)>> {
    let mut timed = Vec::new();
    for page in pages {
        let mut times = Vec::new();
        for _ in 0..PAGE_SAMPLES {
            let started = Instant::now();
            let mut lines = admin.lines(&page.replace("RUN", run_id), &()).await?;
            while lines.next(std::time::Duration::from_secs(30)).await?.is_some() {}
            times.push(started.elapsed().as_secs_f64() * 1e3);
        }
        timed.push((page.clone(), quantile(&mut times, 0.5), quantile(&mut times, 1.0)));
    }
    Ok(timed)
}

pub(crate) fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values
        .get(((values.len() as f64 * share).ceil() as usize).saturating_sub(1))
        .copied()
        .unwrap_or(f64::NAN)
}
