//! The journal's rows, as a table, JSON lines or CSV.

use std::{
    collections::VecDeque,
    error::Error,
    io::{self, Write},
};

use ferrule_engine::text::prefix;
use ferrule_proxy::{
    Home,
    journal::{Entry, History},
};
use jiff::{Span, SpanRelativeTo, Timestamp, civil::Date, tz::TimeZone};

use super::row::Row;
use crate::{
    output::{self, Table},
    remote::Remote,
};
use ferrule_api::audit::AuditFilter;

const SHOWN_DETAIL_BYTES: usize = 100;
const CSV_COLUMNS: [&str; 18] = [
    "time",
    "stream",
    "seq",
    "kind",
    "run",
    "agent",
    "server",
    "method",
    "tool",
    "effect",
    "reason_code",
    "message",
    "outcome",
    "duration_us",
    "result_bytes",
    "findings",
    "policy_hash",
    "arguments",
];

pub(super) enum Source {
    Journal(Home),
    Control(Box<Remote>),
}

#[derive(clap::Args, Default)]
pub(crate) struct Args {
    /// Only calls of this tool
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// Only calls with this decision
    #[arg(long, value_parser = ["allow", "deny", "approve"])]
    effect: Option<String>,
    /// Only this run
    #[arg(long, value_name = "ID")]
    run: Option<String>,
    /// Only this agent
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
    /// Only records in which the Airlock found something
    #[arg(long)]
    flagged: bool,
    /// From this long ago (30m, 2h, 7d), this day in UTC, or this RFC 3339 time
    #[arg(long, value_name = "WHEN", value_parser = |text: &str| since(text, Timestamp::now()))]
    since: Option<Timestamp>,
    /// Only the newest N rows
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print one JSON object a line, with the whole record
    #[arg(long)]
    json: bool,
}

impl Args {
    fn as_filter(&self) -> AuditFilter {
        let action = self.effect.as_deref().map(|effect| {
            match effect {
                "allow" => "tool.invoked",
                "approve" => "tool.held",
                _ => "tool.denied",
            }
            .into()
        });
        let (agent, run_id, tool) = (self.agent.clone(), self.run.clone(), self.tool.clone());
        AuditFilter { action, agent, run_id, tool, since: self.since, ..AuditFilter::default() }
    }

    fn selects(&self, row: &Row<'_>) -> bool {
        let wanted = [
            ("tool", &self.tool),
            ("effect", &self.effect),
            ("run", &self.run),
            ("agent", &self.agent),
        ];
        wanted
            .iter()
            .all(|(name, value)| value.as_ref().is_none_or(|value| row.text(name) == **value))
            && !(self.flagged && row.findings().is_empty())
            && self.since.is_none_or(|since| {
                row.text("time").parse().is_ok_and(|time: Timestamp| time >= since)
            })
    }
}

pub(crate) fn since(text: &str, now: Timestamp) -> Result<Timestamp, &'static str> {
    let ago = || {
        let span = text.parse::<Span>().ok()?.abs();
        now.checked_sub(span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?).ok()
    };
    // A date parser would also take a time without a zone, and drop the time.
    let date = || text.parse::<Date>().ok().filter(|_| text.len() == "2026-12-20".len());
    let day = || Some(date()?.to_zoned(TimeZone::UTC).ok()?.timestamp());
    text.parse()
        .ok()
        .or_else(ago)
        .or_else(day)
        .ok_or("write it like 2h, 2026-12-20 or 2026-12-20T09:00:00Z")
}

pub(super) fn run(source: &Source, args: &Args) -> Result<(), Box<dyn Error>> {
    let mut table = Table::new([
        ("TIME (UTC)", 19),
        ("AGENT", 12),
        ("TOOL", 24),
        ("EFFECT", 7),
        ("OUTCOME", 17),
        ("DURATION", 10),
        ("ARGUMENTS", 0),
    ]);
    output::to_stdout(|out| {
        for_each_row(source, args, |row| {
            if args.json { output::json_line(out, row) } else { table_row(&mut table, out, row) }
        })
    })?;
    if !args.json && !table.has_rows() {
        output::note(&match source {
            Source::Journal(home) => {
                format!("No matching records under {}.", home.path().display())
            }
            Source::Control(_) => "No matching records in control.".into(),
        });
    }
    Ok(())
}

pub(super) fn csv(source: &Source, out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    output::csv_line(out, &CSV_COLUMNS)?;
    for_each_row(source, &Args::default(), |row| {
        let field = |name| match name {
            "arguments" => row.details(),
            "findings" => row.findings().into(),
            name => row.text(name),
        };
        output::csv_line(out, &CSV_COLUMNS.map(field))
    })
}

fn for_each_row(
    source: &Source,
    args: &Args,
    mut print: impl FnMut(&Row<'_>) -> io::Result<()>,
) -> Result<(), Box<dyn Error>> {
    let skipped =
        |what: &str| output::note(&format!("Skipped {what}; run `ferrule audit verify`."));
    let mut newest = VecDeque::new();
    let mut take = |entry| {
        let (text, outcome) = match entry {
            Entry::Record { text, outcome } => (text, outcome),
            Entry::Damaged { file, line } => {
                skipped(&format!("damaged line {line} of {}", file.display()));
                return Ok(());
            }
        };
        match (Row::parse(&text, outcome.as_deref()), args.limit) {
            (None, _) => skipped("a record that is not JSON"),
            (Some(row), _) if !args.selects(&row) => {}
            (Some(row), None) => print(&row)?,
            (Some(_), Some(limit)) => {
                newest.push_back((text, outcome));
                if newest.len() > limit {
                    newest.pop_front();
                }
            }
        }
        Ok(())
    };
    match source {
        Source::Journal(home) => History::read(home)?.try_for_each(|entry| take(entry?))?,
        Source::Control(control) => super::remote::for_each(
            control,
            args.as_filter(),
            args.limit.filter(|_| !args.flagged),
            take,
        )?,
    }
    let mut rows = newest.iter().filter_map(|(text, outcome)| Row::parse(text, outcome.as_deref()));
    Ok(rows.try_for_each(|row| print(&row))?)
}

fn table_row(table: &mut Table<7>, out: &mut impl Write, row: &Row<'_>) -> io::Result<()> {
    let time = prefix(&row.text("time"), "2026-12-20T09:00:00".len()).replace('T', " ");
    let subject = match row.text("tool") {
        _ if !row.is_call() => format!("({})", row.text("kind")).into(),
        tool if tool.is_empty() => row.text("method"),
        tool => tool,
    };
    let effect = row.text("effect");
    let outcome = match row.text("outcome") {
        outcome if !outcome.is_empty() => outcome,
        _ if effect == "allow" => "unanswered".into(),
        _ => row.text("reason_code"),
    };
    let duration = row.text("duration_us").parse().map(|us: f64| format!("{:.1} ms", us / 1000.0));
    let details = match row.findings() {
        none if none.is_empty() => row.details(),
        findings => format!("[{findings}] {}", row.details()).into(),
    };
    let shown = prefix(&details, SHOWN_DETAIL_BYTES);
    let details = format!("{shown}{}", if shown.len() < details.len() { "…" } else { "" });
    table.row(
        out,
        [
            &time,
            &row.text("agent"),
            &subject,
            &effect,
            &outcome,
            &duration.unwrap_or_default(),
            &details,
        ],
    )
}

#[cfg(test)]
mod tests {
    use ferrule_proxy::journal::{Journal, Options};
    use serde_json::json;

    use super::*;

    #[test]
    fn since_takes_spans_days_and_times() {
        let now = "2026-03-10T12:00:00Z".parse().unwrap();
        let read = |text| since(text, now).map(|time| time.to_string());
        assert_eq!(read("90m").unwrap(), "2026-03-10T10:30:00Z");
        assert_eq!(read("7d").unwrap(), "2026-03-03T12:00:00Z");
        assert_eq!(read("2026-03-01").unwrap(), "2026-03-01T00:00:00Z");
        assert_eq!(read("2026-03-01T02:00:00+01:00").unwrap(), "2026-03-01T01:00:00Z");
        assert!(read("2026-03-01T02:00:00").is_err() && read("soon").is_err());
    }

    #[test]
    fn the_limit_keeps_the_newest_rows_that_match() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::at(folder.path());
        let journal = Journal::open(&home, Options::default()).unwrap();
        for (tool, effect) in [("a", "deny"), ("b", "deny"), ("c", "deny"), ("d", "allow")] {
            journal.append("call", &json!({"tool": tool, "decision": {"effect": effect}})).unwrap();
        }
        let args = Args { effect: Some("deny".into()), limit: Some(2), ..Args::default() };
        let mut tools = Vec::new();
        for_each_row(&Source::Journal(home), &args, |row| write!(tools, "{}", row.text("tool")))
            .unwrap();
        assert_eq!(tools, b"bc");
    }
}
