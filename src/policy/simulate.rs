//! `ferrule policy simulate`.

use std::{error::Error, path::PathBuf};

use ferrule_engine::{Decision, redact};
use ferrule_proxy::authority::policy_file;
use serde::Serialize;

use crate::{
    input,
    output::{self, Table},
};

const MAX_RUNS: usize = 100_000;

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
    let mut simulation = super::simulation(&args.policy, MAX_RUNS)?;
    let mut table = Table::new([
        ("LINE", 5),
        ("TOOL", 24),
        ("EFFECT", 7),
        ("REASON", 17),
        ("FINDINGS", 24),
        ("MESSAGE", 0),
    ]);
    output::to_stdout(|out| {
        input::for_each_call(&args.calls, |line, _, mut call| {
            call.agent = args.agent.clone().map(Into::into);
            let call = call.without_record();
            let (decision, tool) = (&simulation.decide(&policy, &call), &redact::text(&call.tool));
            if args.json {
                return Ok(output::json_line(out, &Row { line, run: &call.run, tool, decision })?);
            }
            let findings: Vec<String> = decision
                .findings
                .iter()
                .map(|found| format!("{} {}", found.kind.name(), found.risk_score))
                .collect();
            let (effect, reason) =
                (output::word(&decision.effect), output::word(&decision.reason_code));
            Ok(table.row(
                out,
                [
                    &line.to_string(),
                    tool,
                    &effect,
                    &reason,
                    &findings.join(", "),
                    &decision.message,
                ],
            )?)
        })
    })
}
