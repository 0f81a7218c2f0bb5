//! Watching a run until it ends.

use std::{io::Write, process::ExitCode};

use ferrule_api::{
    audit::{AuditEntry, EventFilter},
    runs::{Run, RunFilter, RunStatus},
};
use ferrule_engine::text::visible;
use serde_json::Value;

use super::RUNS;
use crate::{
    output::{self, word},
    remote::{Format, Outcome, Remote, path_of, time},
};

const ENDS: [&str; 3] = ["run.completed", "run.failed", "run.cancelled"];

/// Hands over the run's events from its first, and returns it as it ended.
pub(super) fn events(
    remote: &Remote,
    run: &Run,
    mut take: impl FnMut(&AuditEntry) -> Outcome,
) -> Outcome<Run> {
    let (filter, mut ended) =
        (EventFilter { after: Some(0), run_id: Some(run.id.clone()), action: None }, None);
    remote.for_each_line("/v1/events", &filter, |line| {
        let Some(data) = line.strip_prefix(b"data:") else { return Ok(true) };
        let entry: AuditEntry = serde_json::from_slice(data)?;
        take(&entry)?;
        if ENDS.contains(&&*entry.action) {
            // An end after which the run was resumed is not its last.
            ended = Some(remote.get::<Run>(&path_of(RUNS, &run.id))?)
                .filter(|run| run.completed_at.is_some_and(|end| end <= entry.occurred_at));
        }
        Ok(ended.is_none())
    })?;
    ended.ok_or("control ended the stream before the run ended".into())
}

pub(super) fn line(entry: &AuditEntry) -> String {
    let details: Value = serde_json::from_str(entry.details.get()).unwrap_or_default();
    let about = ["tool", "step", "status", "reason"]
        .into_iter()
        .filter_map(|key| details.get(key)?.as_str());
    let about = about.chain(
        details
            .pointer("/decision/message")
            .and_then(Value::as_str)
            .filter(|_| entry.action.ends_with(".denied")),
    );
    visible(
        format!(
            "{}  {}  {}",
            time(entry.occurred_at),
            entry.action,
            about.collect::<Vec<_>>().join("  ")
        )
        .trim_end(),
    )
    .into_owned()
}

pub(super) fn logs(remote: &Remote, id: &str, json: bool) -> Outcome {
    let run: Run = remote.get(&path_of(RUNS, id))?;
    output::to_stdout(|out| {
        let print = |entry: &AuditEntry| {
            if json { output::json_line(out, entry) } else { writeln!(out, "{}", line(entry)) }?;
            Ok(out.flush()?)
        };
        events(remote, &run, print).map(drop)
    })
}

/// Prints a run's output, and what it used with its descendants. The code is 1 unless it completed.
pub(super) fn print_end(remote: &Remote, run: &Run, format: &Format) -> Outcome<ExitCode> {
    let reason = run.status_reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    let (mut calls, mut tokens, mut cents, mut parents) = (
        run.tool_calls,
        run.input_tokens + run.output_tokens,
        run.cost_cents,
        vec![run.id.clone()],
    );
    while let Some(parent) = parents.pop() {
        remote.for_each(
            RUNS,
            &RunFilter { parent_run_id: Some(parent), ..RunFilter::default() },
            None,
            |child: Run| {
                (calls, tokens, cents) = (
                    calls + child.tool_calls,
                    tokens + child.input_tokens + child.output_tokens,
                    cents + child.cost_cents,
                );
                parents.push(child.id);
                Ok(())
            },
        )?;
    }
    output::note(&format!(
        "{} is {} ({calls} tool calls, {tokens} tokens, {cents:.2} cents){reason}",
        run.id,
        word(&run.status)
    ));
    if format.json {
        format.print(run, "")?;
    } else if let Some(output) = &run.output {
        let value: Value = serde_json::from_str(output.get())?;
        let text = value.as_str().map_or_else(|| format!("{value:#}"), String::from);
        output::to_stdout(|out| {
            Ok(text.lines().try_for_each(|line| writeln!(out, "{}", visible(line)))?)
        })?;
    }
    Ok(if run.status == RunStatus::Completed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
