//! `ferrule policy replay` on a journal as an observing proxy writes it.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Read, Write},
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use ferrule_engine::{
    Policy,
    chain::{Envelope, Link},
    detect::own_files::Guard,
    document::Document,
    history::{OBSERVING, Past, Simulation},
};
use serde_json::{Value, json};

use crate::{process::Process, table::table};

const STREAM: &str = "0123456789abcdef01234567";
const CALLS_A_RUN: usize = 50;
/// Of which one call in ten changes.
const KINDS: usize = 1000;
const DRAFT: &str = r#"
allowed_tools: [read_file, bash, fetch]
approval_required: [write_file]
rules: [{id: here, tools: [read_file, write_file], when: '!inFolder(args.path, "/project")', effect: deny}]
budget: {max_tool_calls: 100}
airlock: {mode: enforce, exfiltration: {allowed_domains: [example.com]}}
"#;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long)]
    ferrule: PathBuf,
    #[arg(long)]
    scratch: PathBuf,
    /// It also runs with half as many
    #[arg(long, default_value_t = 1_000_000)]
    calls: usize,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    fs::create_dir_all(&options.scratch)?;
    let mut rows = Vec::new();
    for calls in [options.calls / 2, options.calls] {
        let home = tempfile::tempdir_in(&options.scratch)?;
        write_journal(home.path(), calls)?;
        fs::write(home.path().join("draft.yaml"), DRAFT)?;
        let mut command = Command::new(&options.ferrule);
        command
            .args(["policy", "replay", "--policy"])
            .arg(home.path().join("draft.yaml"))
            .env("FERRULE_HOME", home.path());
        let (started, mut replay, mut peak) = (
            Instant::now(),
            Process::spawn(command.env_remove("CONTROL_PLANE_URL").stdout(Stdio::piped()))?,
            0,
        );
        while replay.child.try_wait()?.is_none() {
            peak = peak.max(replay.memory("status", "VmHWM:").unwrap_or(0));
            thread::sleep(Duration::from_millis(20));
        }
        let (seconds, mut said) = (started.elapsed().as_secs_f64(), String::new());
        replay.child.stdout.take().context("no output")?.read_to_string(&mut said)?;
        ensure!(
            said.contains(&format!("{} of {calls} calls would change.", calls.div_ceil(10))),
            "the replay said: {said}"
        );
        rows.push([
            calls.to_string(),
            format!("{seconds:.1}"),
            format!("{:.1}", peak as f64 / 1024.0),
        ]);
    }
    table(
        &mut io::stdout(),
        "Replay; the target is a million calls in 10 s",
        ["Calls", "Seconds", "Peak MiB"],
        rows.into_iter(),
    )?;
    Ok(ExitCode::SUCCESS)
}

fn write_journal(home: &Path, calls: usize) -> Result<()> {
    let (folder, kinds) =
        (home.join("journal").join(STREAM), (0..KINDS).map(record).collect::<Result<Vec<_>>>()?);
    fs::create_dir_all(&folder)?;
    let (mut file, mut head, mut line) = (
        BufWriter::new(File::create(folder.join("000000000001.jsonl"))?),
        Link::default(),
        Vec::new(),
    );
    for (number, mut call) in kinds.into_iter().cycle().take(calls).enumerate() {
        call.as_object_mut()
            .context("no object")?
            .insert("run".into(), format!("run_{:026}", number / CALLS_A_RUN).into());
        let outcome = json!({"call": head.seq + 1, "outcome": "ok", "duration_us": 900, "result_bytes": 2000, "charged": {"input_tokens": 500}});
        for (kind, body) in [("call", call), ("outcome", outcome)] {
            head = head.write_next(
                Envelope { stream: STREAM, time: "2026-12-20T09:00:00.000000Z", kind },
                &body,
                &mut line,
            )?;
            file.write_all(&line)?;
        }
    }
    Ok(file.into_inner()?.sync_all()?)
}

fn record(number: usize) -> Result<Value> {
    let path = format!("/project/src/module_{number}/mod.rs");
    let (tool, arguments) = match number % 10 {
        0 => (
            "write_file",
            json!({"path": path, "content": "pub fn add(a: u32, b: u32) -> u32 {\n    a + b\n}\n".repeat(4)}),
        ),
        1 => ("fetch", json!({"url": format!("https://docs.example.com/page/{number}")})),
        2..=4 => ("bash", json!({"command": format!("grep -rn 'fn add' {path} | head -n 20")})),
        _ => ("read_file", json!({"path": path})),
    };
    let policy = Policy::compile(&Document::decode(OBSERVING.as_bytes()))
        .map_err(|problem| anyhow!(problem.message))?;
    let line = json!({"server": "tools", "tool": tool, "arguments": arguments}).to_string();
    let call = Past::read(&line, None).map_err(|why| anyhow!(why))?.context("no call")?;
    let decision = Simulation::new(Guard::new(&[], None, None), 0, 1).decide(&policy, &call);
    Ok(
        json!({"agent": "bot", "server": "tools", "method": "tools/call", "tool": tool, "arguments": arguments, "decision": decision, "charged": {"tool_calls": 1, "output_tokens": 12}}),
    )
}
