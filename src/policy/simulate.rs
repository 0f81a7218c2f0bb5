//! `ferrule policy simulate`.

use std::{
    error::Error,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::PathBuf,
};

use ferrule_engine::{
    Decision, Simulation,
    json::{Json, Strictness},
};
use ferrule_proxy::{
    Home,
    authority::{self, policy_file},
};
use serde::Serialize;

use crate::output::{self, Table};

const MAX_LINE_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The policy to decide by
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// One call a line, or - for standard input
    #[arg(value_name = "CALLS.jsonl")]
    calls: PathBuf,
    /// The agent's name, for rules [default: the policy's `name`, or `default`]
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
    /// Print one decision a line, as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row<'a> {
    line: u64,
    run: &'a str,
    tool: &'a str,
    #[serde(flatten)]
    decision: &'a Decision,
}

pub(super) fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    let policy = policy_file::load(&args.policy)?;
    let own_files = authority::own_files(&Home::locate()?, &args.policy);
    let agent = args.agent.as_deref().unwrap_or(policy.agent_name());
    let mut simulation = Simulation::new(&policy, agent, own_files, ferrule_api::now());
    let name = args.calls.display();
    let source: Box<dyn Read> = match args.calls.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(
            File::open(&args.calls).map_err(|error| format!("cannot read {name}: {error}"))?,
        ),
    };
    let mut input = BufReader::new(crate::input::as_utf8(source));
    let mut table = Table::new([
        ("LINE", 5),
        ("TOOL", 24),
        ("EFFECT", 7),
        ("REASON", 17),
        ("FINDINGS", 24),
        ("MESSAGE", 0),
    ]);
    output::to_stdout(|out| {
        let mut text = Vec::new();
        for line in 1.. {
            let bad = |why: &dyn std::fmt::Display| format!("{name}, line {line}: {why}");
            text.clear();
            match (&mut input)
                .take(MAX_LINE_BYTES)
                .read_until(b'\n', &mut text)
                .map_err(|error| bad(&error))? as u64
            {
                0 => break,
                MAX_LINE_BYTES => {
                    return Err(bad(&format!(
                        "it is over the limit of {} MiB",
                        MAX_LINE_BYTES >> 20
                    ))
                    .into());
                }
                _ if text.trim_ascii().is_empty() => continue,
                _ => {}
            }
            let call = Json::parse(&text, Strictness::STRICT)
                .map_err(|why| bad(&format!("{why}; write one JSON object a line, in UTF-8")))?;
            let step = simulation.step(call).map_err(|why| bad(&why))?;
            let decision = &step.decision;
            if args.json {
                output::json_line(out, &Row { line, run: &step.run, tool: &step.tool, decision })?;
                continue;
            }
            let findings: Vec<String> = decision
                .findings
                .iter()
                .map(|found| format!("{} {}", found.kind.name(), found.risk_score))
                .collect();
            let (effect, reason) =
                (output::word(&decision.effect), output::word(&decision.reason_code));
            table.row(
                out,
                [
                    &line.to_string(),
                    &step.tool,
                    &effect,
                    &reason,
                    &findings.join(", "),
                    &decision.message,
                ],
            )?;
        }
        Ok(())
    })
}
