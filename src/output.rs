//! Printing for commands: tables, JSON lines and CSV, in which other people's text stays text.

use std::{
    error::Error,
    io::{self, BufWriter, ErrorKind, StdoutLock, Write},
    iter,
};

pub(crate) use ferrule_engine::json::{outline, word};
use ferrule_engine::text::visible;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

pub(crate) type Stdout = BufWriter<StdoutLock<'static>>;

/// Runs `write` on buffered standard output. A reader that has left, as `head` does, is no error.
pub(crate) fn to_stdout(
    write: impl FnOnce(&mut Stdout) -> Result<(), Box<dyn Error>>,
) -> Result<(), Box<dyn Error>> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| Ok(out.flush()?)) {
        Err(error) if is_closed_pipe(&*error) => Ok(()),
        result => result,
    }
}

fn is_closed_pipe(error: &(dyn Error + 'static)) -> bool {
    iter::successors(Some(error), |&error| error.source())
        .filter_map(|error| error.downcast_ref::<io::Error>())
        .any(|error| error.kind() == ErrorKind::BrokenPipe)
}

/// A remark on standard error, apart from the records.
pub(crate) fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", visible(text));
}

/// A count on standard error, if that is a terminal. It goes when it is dropped.
pub(crate) fn progress(of_what: &str) -> ProgressBar {
    spinner("{spinner} {human_pos} {msg} ({elapsed})", of_what)
}

pub(crate) fn bar(of_what: &str, count: u64) -> ProgressBar {
    let bar =
        spinner("{spinner} {bar:30} {pos}/{len} {msg} ({elapsed}, about {eta} left)", of_what);
    bar.set_length(count);
    bar
}

pub(crate) fn waiting(for_what: &str) -> ProgressBar {
    spinner("{spinner} {msg} ({elapsed})", for_what)
}

fn spinner(template: &str, message: &str) -> ProgressBar {
    let bar = ProgressBar::new_spinner()
        .with_message(visible(message).into_owned())
        .with_finish(ProgressFinish::AndClear);
    ProgressStyle::with_template(template).into_iter().for_each(|style| bar.set_style(style));
    if !bar.is_hidden() {
        bar.enable_steady_tick(std::time::Duration::from_millis(120));
    }
    bar
}

/// The end of the input is a no.
pub(crate) fn confirmed(question: &str) -> io::Result<bool> {
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

pub(crate) fn json_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    writeln!(out, "{}", visible(&serde_json::to_string(value)?))
}

/// Quotes every field, and keeps a spreadsheet from reading one as a formula.
pub(crate) fn csv_line(out: &mut impl Write, fields: &[impl AsRef<str>]) -> io::Result<()> {
    for (index, field) in fields.iter().enumerate() {
        let field = visible(field.as_ref());
        let comma = if index > 0 { "," } else { "" };
        let is_formula =
            field.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        write!(
            out,
            "{comma}\"{}{}\"",
            if is_formula { "'" } else { "" },
            field.replace('"', "\"\"")
        )?;
    }
    out.write_all(b"\r\n")
}

/// Prints rows as they come. Columns have a set width, which a longer cell overruns.
pub(crate) struct Table<const N: usize> {
    columns: [(&'static str, usize); N],
    has_rows: bool,
}

impl<const N: usize> Table<N> {
    /// Each column is a heading and a width. The headings are printed with the first row.
    pub(crate) fn new(columns: [(&'static str, usize); N]) -> Self {
        Self { columns, has_rows: false }
    }

    pub(crate) fn row(&mut self, out: &mut impl Write, cells: [&str; N]) -> io::Result<()> {
        if !self.has_rows {
            self.has_rows = true;
            self.row(out, self.columns.map(|(heading, _)| heading))?;
        }
        let padded = cells
            .iter()
            .zip(self.columns)
            .map(|(cell, (_, width))| format!("{:width$}  ", visible(cell)));
        writeln!(out, "{}", padded.collect::<String>().trim_end())
    }

    pub(crate) fn has_rows(&self) -> bool {
        self.has_rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> String {
        let mut out = Vec::new();
        write(&mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn text_stays_text_in_every_format() {
        let csv = printed(|out| csv_line(out, &[" =1+1", "a,\"b\"\n"]));
        assert_eq!(csv, "\"' =1+1\",\"a,\"\"b\"\"\\n\"\r\n");
        let table = printed(|out| Table::new([("A", 3), ("B", 0)]).row(out, ["x", "\x1b[2J"]));
        assert_eq!(table, "A    B\nx    \\u001b[2J\n");
        assert_eq!(printed(|out| json_line(out, &"\u{202e}")), "\"\\u202e\"\n");
    }

    #[test]
    fn only_a_closed_pipe_is_forgiven() {
        let export = |kind: ErrorKind| ferrule_proxy::journal::Error::Export(kind.into());
        assert!(is_closed_pipe(&export(ErrorKind::BrokenPipe)));
        assert!(!is_closed_pipe(&export(ErrorKind::StorageFull)));
    }
}
