//! Prints a run as Markdown or as JSON lines.

use std::io::Write;

use anyhow::Result;
use serde::Serialize;

use super::results::Results;
use super::targets::judge;
use crate::table::table;

pub(super) fn json(out: &mut impl Write, results: &Results) -> Result<()> {
    json_rows(out, "load", &results.loads)?;
    json_rows(out, "start_up", &results.start_ups)?;
    json_rows(out, "idle", &results.idles)?;
    json_rows(out, "failure", &results.failures)?;
    json_rows(out, "target", &judge(results))
}

fn json_rows<T: Serialize>(out: &mut impl Write, kind: &str, rows: &[T]) -> Result<()> {
    #[derive(Serialize)]
    struct Line<'a, T> {
        version: u8,
        kind: &'a str,
        #[serde(flatten)]
        row: &'a T,
    }
    for row in rows {
        writeln!(out, "{}", serde_json::to_string(&Line { version: 1, kind, row })?)?;
    }
    Ok(())
}

pub(super) fn markdown(out: &mut impl Write, results: &Results) -> Result<()> {
    for rows in results.loads.chunk_by(|one, next| one.case == next.case) {
        let title = rows.first().map(|row| row.case.to_string()).unwrap_or_default();
        let columns = [
            "Contender",
            "p50 µs",
            "Added µs",
            "p99 µs",
            "Calls/s",
            "Peak RSS MiB",
            "Calls",
            "p50 by round",
        ];
        let rows = rows.iter().map(|row| {
            [
                row.contender.to_string(),
                format!("{:.1}", row.p50_us),
                number(results.added_us(row.case, row.contender), 1),
                format!("{:.1}", row.p99_us),
                format!("{:.0}", row.calls_per_second),
                mebibytes(row.peak_kib),
                row.calls.to_string(),
                range(&row.round_p50s_us),
            ]
        });
        table(out, &title, columns, rows)?;
    }
    let start_ups = results.start_ups.iter().map(|row| {
        [
            row.contender.to_string(),
            format!("{:.2}", row.median_us / 1e3),
            number(results.added_start_up_ms(row), 2),
            row.starts.to_string(),
        ]
    });
    table(
        out,
        "Spawn to first answer, stdio",
        ["Contender", "Median ms", "Added ms", "Starts"],
        start_ups,
    )?;
    let idles = results.idles.iter().map(|row| {
        [
            format!("{}, {}", row.contender, row.transport),
            mebibytes(Some(row.rss_kib)),
            mebibytes(Some(row.pss_kib)),
            mebibytes(Some(row.own_kib)),
        ]
    });
    table(out, "Idle memory", ["Contender", "RSS MiB", "PSS MiB", "Anonymous MiB"], idles)?;
    let failures = results
        .failures
        .iter()
        .map(|row| [row.contender.to_string(), row.during.clone(), row.error.replace('|', r"\|")]);
    table(out, "Failures", ["Contender", "During", "Error"], failures)?;
    let targets = judge(results).into_iter().map(|target| {
        [
            format!("{}: {}", target.contender, target.name),
            number(target.measured, 2),
            format!("{} {}", if target.is_floor { "≥" } else { "≤" }, target.limit),
            target.met.map_or("not measured", |met| if met { "met" } else { "**missed**" }).into(),
        ]
    });
    table(out, "Targets", ["Target", "Measured", "Limit", "Verdict"], targets)
}

fn number(value: Option<f64>, decimals: usize) -> String {
    value.map_or_else(|| "–".into(), |value| format!("{value:.decimals$}"))
}

fn range(values: &[f64]) -> String {
    let bound = |pick: fn(f64, f64) -> f64| number(values.iter().copied().reduce(pick), 0);
    format!("{} to {}", bound(f64::min), bound(f64::max))
}

fn mebibytes(kib: Option<u64>) -> String {
    number(kib.map(|kib| kib as f64 / 1024.0), 1)
}
