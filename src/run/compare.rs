//! `ferrule run compare`.

use std::{io::Write, process::ExitCode};

use ferrule_api::{
    Client,
    runs::{Comparison, StepSummary},
};
use ferrule_engine::text::{prefix, visible};

use super::{RUNS, SHOWN_BYTES};
use crate::{
    output::{self, word},
    remote::{Format, Outcome, Remote, path_of},
};

pub(super) fn run(
    remote: &Remote,
    first: &str,
    second: &str,
    format: &Format,
) -> Outcome<ExitCode> {
    let comparison: Comparison =
        remote.get(&format!("{}/compare/{}", path_of(RUNS, first), Client::segment(second)))?;
    output::to_stdout(|out| {
        if format.json {
            return Ok(output::json_line(out, &comparison)?);
        }
        for (sign, run) in ["-", "+"].iter().zip(&comparison.runs) {
            let tokens = run.input_tokens + run.output_tokens;
            writeln!(
                out,
                "{sign} {}  {}, {} tool calls, {tokens} tokens, {:.2} cents",
                run.id,
                word(&run.status),
                run.tool_calls,
                run.cost_cents
            )?;
        }
        let differing: Vec<_> =
            comparison.steps.iter().filter(|step| step.difference != "same").collect();
        for step in &differing {
            writeln!(out, "{}: {}", visible(&step.place), explanation(&step.difference))?;
            for (sign, side) in [("-", &step.first), ("+", &step.second)] {
                side.iter()
                    .try_for_each(|side| writeln!(out, "  {sign} {}", visible(&summary(side))))?;
            }
        }
        for place in &comparison.routing_drift {
            writeln!(out, "{}: the router chose differently", visible(place))?;
        }
        let ends = if comparison.same || !differing.is_empty() {
            ""
        } else {
            ", but the runs ended differently"
        };
        Ok(writeln!(out, "{} of {} steps differ{ends}.", differing.len(), comparison.steps.len())?)
    })?;
    Ok(if comparison.same { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn explanation(difference: &str) -> &'static str {
    match difference {
        "request" => "they asked different things",
        "result" => "they asked the same, and got different results",
        "only_first" => "only the first has this step",
        _ => "only the second has this step",
    }
}

fn summary(step: &StepSummary) -> String {
    format!(
        "step {} {} {}",
        step.step_number,
        step.name,
        prefix(step.outcome.output.as_ref().map_or("", |output| output.get()), SHOWN_BYTES)
    )
}
