//! Control's audit: its entries as the rows that the journal has, and the check of its chain.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::{Path, PathBuf},
    process::ExitCode,
};

use ferrule_api::{
    Raw,
    audit::{AuditEntry, AuditFilter, Damage, Report, Verifier},
    signing::Signed,
};
use ferrule_engine::chain::MAX_RECORD_BYTES;
use ferrule_proxy::journal::Entry;
use serde_json::value::to_raw_value;

use crate::{
    output,
    remote::{Format, Outcome, Remote},
};

pub(super) const EXPORT: &str = "/v1/audit/export";

/// Oldest first; with `newest`, only that many from the end.
pub(super) fn for_each(
    remote: &Remote,
    filter: AuditFilter,
    newest: Option<usize>,
    mut take: impl FnMut(Entry) -> Outcome,
) -> Outcome {
    let (filter, mut backwards) = (
        AuditFilter { fold: Some(true), oldest_first: Some(newest.is_none()), ..filter },
        Vec::new(),
    );
    remote.for_each("/v1/audit", &filter, newest, |entry| {
        backwards.push(as_record(entry)?);
        backwards.pop_if(|_| newest.is_none()).map_or(Ok(()), &mut take)
    })?;
    backwards.into_iter().rev().try_for_each(take)
}

fn as_record(entry: AuditEntry) -> serde_json::Result<Entry> {
    let mut fields: BTreeMap<String, Raw> =
        serde_json::from_str(entry.details.get()).unwrap_or_default();
    let mut set = |name: &str, value: Option<&String>| {
        value.map_or(Ok(()), |value| {
            to_raw_value(value).map(|value| _ = fields.insert(name.into(), value))
        })
    };
    // Control's word for the agent and the run counts, and not the proxy's.
    set("agent", entry.agent.as_ref())?;
    set("run", entry.run_id.as_ref())?;
    set("action", Some(&entry.action))?;
    if !entry.details.get().contains(r#""stream":"#) {
        set("kind", Some(&entry.action))?;
        set("time", Some(&format!("{:.6}", entry.occurred_at)))?;
        set("actor", Some(&entry.actor_id))?;
        set("resource", Some(&entry.resource_id))?;
    }
    Ok(Entry::Record {
        text: serde_json::to_string(&fields)?,
        outcome: entry.outcome.map(|outcome| outcome.get().into()),
    })
}

pub(super) fn read_checkpoints(paths: &[PathBuf]) -> Outcome<Vec<Signed>> {
    let mut kept = Vec::new();
    for path in paths {
        let text = ferrule_api::text_in(path)?;
        let all: Result<Vec<Signed>, _> =
            serde_json::Deserializer::from_str(&text).into_iter().collect();

        kept.extend(all.map_err(|_| {
            format!("{} is not what `ferrule audit checkpoint` prints", path.display())
        })?);
    }
    Ok(kept)
}

pub(super) fn verify_live(remote: &Remote, kept: &[Signed]) -> Outcome<Report> {
    let mut verifier: Option<Verifier> = None;
    remote.for_each_line(EXPORT, &(), |line| {
        match &mut verifier {
            Some(verifier) => verifier.line(line),
            None => verifier = Verifier::start(line, kept),
        }
        Ok(verifier.is_some())
    })?;
    Ok(verifier.ok_or("control's export has no header that this version can read")?.finish())
}

/// `None` if the file is not an export of control's.
pub(super) fn verify_file(path: &Path, kept: &[Signed]) -> Outcome<Option<Report>> {
    let failed = |error| format!("cannot read {}: {error}", path.display());
    let (mut reader, mut line) = (BufReader::new(File::open(path).map_err(failed)?), Vec::new());
    let mut read = |line: &mut Vec<u8>| {
        line.clear();
        reader.by_ref().take(MAX_RECORD_BYTES as u64).read_until(b'\n', line).map_err(failed)
    };
    read(&mut line)?;
    let Some(mut verifier) = Verifier::start(&line, kept) else {
        // Its records alone would pass for a journal, in which nothing is signed.
        let is_headless = String::from_utf8_lossy(&line).contains(r#""stream":"ten_"#);
        return Ok(is_headless.then(|| Report {
            damage: Some(Damage::Truncated),
            seq: Some(0),
            ..Report::default()
        }));
    };
    while read(&mut line)? > 0 {
        verifier.line(&line);
    }
    Ok(Some(verifier.finish()))
}

pub(super) fn print(report: &Report, format: &Format) -> Outcome<ExitCode> {
    let seq = report.seq.unwrap_or_default();
    let text = match report.damage {
        None if report.pruned > 0 => format!(
            "Verified {} records, after {} that were pruned behind a signed boundary. Signed by {}.",
            report.records, report.pruned, report.key
        ),
        None => format!("Verified {} records. Signed by {}.", report.records, report.key),
        Some(Damage::Altered) if seq == 0 => {
            "The audit is altered: the signature of its header or of a checkpoint is not valid."
                .into()
        }
        Some(Damage::Altered) => {
            format!("The audit is altered: record {seq} is not what was written.")
        }
        Some(Damage::Truncated) if seq == 0 => {
            "The audit is truncated: its signed header is missing.".into()
        }
        Some(Damage::Truncated) => format!("The audit is truncated: record {seq} is missing."),
        Some(Damage::Forked) => format!(
            "The audit is forked: by record {seq} it is not the chain of the signed checkpoint."
        ),
    };
    if report.checkpoints_pruned > 0 {
        output::note(&format!(
            "Checkpoints of pruned records were not compared: {}.",
            report.checkpoints_pruned
        ));
    }
    format.print(report, &text).map(|()| ExitCode::from(u8::from(!report.ok)))
}
