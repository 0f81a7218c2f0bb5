//! One worker with a model and a tool that answer at once, so that all the time is Ferrule's.

use std::io;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use ferrule_api::Client;
use ferrule_api::access::Key;
use ferrule_api::runs::{Run, RunStatus};
use serde_json::{Value, json};

use crate::control::{Service, quantile};
use crate::process::Process;
use crate::table::table;
use crate::wire::{Reader, send};

const CALLS_A_RUN: usize = 20;
const STEPS_A_RUN: usize = 2 * CALLS_A_RUN + 1;
const TEXT_BYTES: usize = 2048;
const LONE_RUNS: usize = 15;
const CROWD: &str = "crowd";

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    service: Service,
    /// How many runs are under way at once
    #[arg(long, default_value_t = 200)]
    runs: usize,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let (mut rows, model) = (Vec::new(), serve_model(options.runs)?);
    options.service.on_each_database(|database, folder, address, key| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let admin = Client::with_key(address, key).map_err(|why| anyhow!(why))?;
        let worker = runtime.block_on(start_worker(options, &admin, folder, address, &model))?;
        let mut alone = Vec::new();
        for _ in 0..LONE_RUNS {
            alone.push(runtime.block_on(millis_a_step(&admin, "alone", 1))?);
        }
        let crowded = runtime.block_on(millis_a_step(&admin, CROWD, options.runs))?;
        let peak = worker.memory("status", "VmHWM:")? as f64 / 1024.0;
        for (target, measured, limit) in [
            ("ms a step, one run at a time".into(), quantile(&mut alone, 0.5), 10.0),
            (format!("ms a step, {} runs at once", options.runs), crowded, 10.0),
            ("peak MiB of the worker".into(), peak, 200.0),
        ] {
            rows.push([
                database.into(),
                format!("{target}, under {limit}"),
                format!("{measured:.1}"),
                if measured < limit { "met" } else { "**missed**" }.into(),
            ]);
        }
        Ok(())
    })?;
    table(
        &mut io::stdout(),
        "Targets",
        ["Database", "Target", "Measured", "Verdict"],
        rows.into_iter(),
    )?;
    Ok(ExitCode::SUCCESS)
}

async fn start_worker(
    options: &Options,
    admin: &Client,
    folder: &Path,
    control: &str,
    model: &str,
) -> Result<Process> {
    let budget = json!({"max_input_tokens": 10_000_000, "max_total_tokens": 10_000_000});
    let agent = json!({"name": "bot", "default_model": "claude-sonnet-4", "allowed_tools": ["echo"], "budget": budget, "airlock": {"mode": "enforce"}});
    admin.post::<Value>("/v1/registry/agents", &agent).await?;
    let key: Key = admin.post("/v1/api-keys", &json!({"role": "worker"})).await?;
    let servers = folder.join("servers.json");
    std::fs::write(
        &servers,
        json!({"mcpServers": {"echo": {"command": std::env::current_exe()?, "args": ["echo"]}}})
            .to_string(),
    )?;
    let mut command = Command::new(&options.service.ferrule);
    command
        .args([
            "worker",
            "--control",
            control,
            "--concurrency",
            &options.runs.to_string(),
            "--servers",
        ])
        .arg(servers)
        .stdin(Stdio::null());
    command
        .env("FERRULE_HOME", folder.join("worker"))
        .env("FERRULE_API_KEY", key.key.context("no key")?);
    Process::spawn(
        command
            .env("ANTHROPIC_BASE_URL", model)
            .env_remove("ANTHROPIC_API_KEY")
            .env_remove("OPENAI_API_KEY"),
    )
}

/// From the first run's creation to the last one's end, by control's clock.
async fn millis_a_step(admin: &Client, task: &str, count: usize) -> Result<f64> {
    let mut runs = Vec::new();
    for _ in 0..count {
        runs.push(
            admin
                .post::<Run>("/v1/runs", &json!({"agent_id": "bot", "input": {"task": task}}))
                .await?,
        );
    }
    for run in &mut runs {
        while run.completed_at.is_none() {
            tokio::time::sleep(Duration::from_millis(100)).await;
            *run = admin.get(&format!("/v1/runs/{}", run.id), &()).await?;
        }
        ensure!(
            run.status == RunStatus::Completed && run.step_count == STEPS_A_RUN as u64,
            "a run went wrong: {run:?}"
        );
    }
    let span = runs
        .iter()
        .filter_map(|run| run.completed_at)
        .max()
        .zip(runs.first())
        .context("no runs")?;
    Ok(span.0.duration_since(span.1.created_at).as_secs_f64() * 1e3 / (count * STEPS_A_RUN) as f64)
}

/// A crowd's last answers are held back until all are asked for, so that the worker then holds every run at its longest.
fn serve_model(crowd: usize) -> Result<String> {
    let (listener, all_there) =
        (TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?, Arc::new(Barrier::new(crowd)));
    let url = format!("http://{}", listener.local_addr()?);
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let all_there = all_there.clone();
            thread::spawn(move || answer(&stream, &all_there));
        }
    });
    Ok(url)
}

fn answer(mut stream: &TcpStream, all_there: &Barrier) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut input = Reader::new(stream);
    while !input.ended()? {
        let (_, request) = input.http()?;
        let calls = memchr::memmem::find_iter(request, b"tool_use_id").count();
        let text = format!("{calls} {} EOT", "some words of text ".repeat(TEXT_BYTES / 19));
        let mut block = json!({"type": "tool_use", "id": format!("call_{calls}"), "name": "echo", "input": {"text": text}});
        if calls == CALLS_A_RUN {
            block = json!({"type": "text", "text": "Done."});
            memchr::memmem::find(request, CROWD.as_bytes()).map(|_| all_there.wait());
        }
        let body = json!({"content": [block], "usage": {"input_tokens": request.len() / 4, "output_tokens": 20}}).to_string();
        let head = format!(
            "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        send(&mut stream, [head.as_bytes(), body.as_bytes()])?;
    }
    Ok(())
}
