//! Prints what checking the journal found.

use std::{
    error::Error,
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use ferrule_engine::text::visible;
use ferrule_proxy::{
    Home,
    journal::{self, Problem, Snapshot, State, Verdict},
};
use serde::Serialize;
use tempfile::NamedTempFile;

use super::remote;
use crate::{
    output,
    remote::{Connection, Format},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// An exported file to check, in place of the journal or control's audit
    file: Option<PathBuf>,
    /// Checkpoints from `ferrule audit checkpoint`, which control's chain must pass through
    #[arg(long, value_name = "FILE")]
    checkpoint: Vec<PathBuf>,
    /// Print one JSON object for each stream, with the hash of its last record
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct JsonLine<'a> {
    ok: bool,
    #[serde(flatten)]
    verdict: &'a Verdict,
}

pub(super) fn run(connection: &Connection, args: &Args) -> Result<ExitCode, Box<dyn Error>> {
    let kept = remote::read_checkpoints(&args.checkpoint)?;
    let progress = output::waiting("verifying");
    let copy =
        args.file.as_deref().filter(|file| !is_plain_file(file)).map(plain_copy).transpose()?;
    let file = copy.as_ref().map(NamedTempFile::path).or(args.file.as_deref());
    let report = match file {
        Some(file) => remote::verify_file(file, &kept)?,
        None => connection
            .if_configured()?
            .map(|control| remote::verify_live(&control, &kept))
            .transpose()?,
    };
    if let Some(report) = report {
        drop(progress);
        return remote::print(&report, &Format { json: args.json });
    }
    if !kept.is_empty() {
        return Err("checkpoints are for control's audit; give a file that it exported, or set CONTROL_PLANE_URL".into());
    }
    // Checked in full before printing, so the exit code does not depend on the reader staying.
    let (place, verdicts) = match file {
        Some(file) => (args.file.clone().unwrap_or_default(), journal::verify_file(file)?),
        None => {
            let home = Home::locate()?;
            (home.path().into(), Snapshot::take(&home)?.verify().collect::<Result<_, _>>()?)
        }
    };
    drop(progress);
    if verdicts.is_empty() {
        output::note(&format!("No records in {}.", place.display()));
        // A file with nothing in it is what a failed export leaves.
        return Ok(ExitCode::from(u8::from(file.is_some())));
    }
    output::to_stdout(|out| {
        let mut lines =
            verdicts.iter().map(|verdict| JsonLine { ok: verdict.problem.is_none(), verdict });
        Ok(if args.json {
            lines.try_for_each(|line| output::json_line(out, &line))
        } else {
            describe(out, &verdicts)
        }?)
    })?;
    Ok(ExitCode::from(u8::from(verdicts.iter().any(|verdict| verdict.problem.is_some()))))
}

fn is_plain_file(path: &Path) -> bool {
    let first_byte =
        || File::open(path).and_then(|file| io::BufReader::new(file).bytes().next().transpose());
    path.is_file() && first_byte().is_ok_and(|byte| byte.is_none_or(|byte| byte.is_ascii()))
}

/// A pipe reads only once, and some shells save output as UTF-16 or with a byte-order mark.
fn plain_copy(path: &Path) -> Result<NamedTempFile, String> {
    let copy = || {
        let mut copy = NamedTempFile::new()?;
        io::copy(&mut crate::input::as_utf8(File::open(path)?)?, &mut copy).map(|_| copy)
    };
    copy().map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn describe(out: &mut impl Write, verdicts: &[Verdict]) -> io::Result<()> {
    let mut bad = 0;
    for Verdict { stream, state, pruned, head, torn_tail, problem, .. } in verdicts {
        let stream = visible(stream);
        if let Some(Problem { fault, seq, file, line }) = problem {
            bad += 1;
            writeln!(
                out,
                "Stream {stream}: record {seq} is {fault} ({}, line {line}).",
                visible(file)
            )?;
            continue;
        }
        if *pruned > 0 {
            writeln!(
                out,
                "Stream {stream} starts after record {pruned}; earlier ones were pruned."
            )?;
        }
        if *state == State::Unclosed {
            let tail = if *torn_tail { "; an unfinished write after it is ignored" } else { "" };
            writeln!(
                out,
                "Stream {stream} ends at record {} without being closed{tail}.",
                head.seq
            )?;
        }
    }
    let records: u64 = verdicts.iter().map(|verdict| verdict.records).sum();
    let streams =
        format!("{} stream{}", verdicts.len(), if verdicts.len() == 1 { "" } else { "s" });
    match bad {
        0 => writeln!(
            out,
            "Verified {records} record{} in {streams}.",
            if records == 1 { "" } else { "s" }
        ),
        _ => writeln!(out, "Verification failed for {bad} of {streams}."),
    }
}
