//! Markdown tables.

use std::io::Write;

use anyhow::Result;

/// Pads the cells, so that the table also reads well in a terminal.
pub(crate) fn table<const N: usize>(
    out: &mut impl Write,
    title: &str,
    columns: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<()> {
    const WIDEST_PADDING: usize = 72;
    let mut lines: Vec<_> = [columns.map(String::from)].into_iter().chain(rows).collect();
    if lines.len() == 1 {
        return Ok(());
    }
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cells = lines.iter().filter_map(|line| line.get(column));
        cells.map(|cell| cell.chars().count()).fold(3, usize::max).min(WIDEST_PADDING)
    });
    lines.insert(1, widths.map(|width| "-".repeat(width)));
    writeln!(out, "### {title}\n")?;
    for line in lines {
        for (cell, width) in line.iter().zip(widths) {
            write!(out, "| {cell:width$} ")?;
        }
        writeln!(out, "|")?;
    }
    Ok(writeln!(out)?)
}
