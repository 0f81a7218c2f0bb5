//! Finds literal text in the files beneath a path.

use std::{io, path::Path};

use super::{
    tree::Tree,
    walk::{Kind, walk},
};

const MAX_MATCHES: usize = 200;
const MAX_ENTRIES: usize = 50_000;
const MAX_BYTES: usize = 256 << 20;
const MAX_LINE_CHARS: usize = 300;

pub(super) fn search(tree: &Tree, start: &Path, query: &str) -> io::Result<String> {
    if tree.is_file(start) {
        let text = tree.read(start)?;
        return Ok(report(matches(start, &text, query).collect(), true));
    }
    let found = walk(tree, start, MAX_ENTRIES)?;
    let mut lines = Vec::new();
    let mut bytes_read = 0;
    for (path, _) in found.entries.iter().filter(|(_, kind)| *kind == Kind::File) {
        if lines.len() > MAX_MATCHES || bytes_read > MAX_BYTES {
            return Ok(report(lines, false));
        }
        // Binary and oversized files are passed over.
        let Ok(text) = tree.read(path) else { continue };
        bytes_read += text.len();
        lines.extend(matches(path, &text, query));
    }
    Ok(report(lines, found.complete))
}

fn matches(path: &Path, text: &str, query: &str) -> impl Iterator<Item = String> {
    let hits = text.lines().zip(1_usize..).filter(move |(line, _)| line.contains(query));
    hits.take(MAX_MATCHES + 1).map(|(line, number)| {
        let shown: String = line.chars().take(MAX_LINE_CHARS).collect();
        let cut = if shown.len() < line.len() { "…" } else { "" };
        format!("{}:{number}: {shown}{cut}", path.display())
    })
}

fn report(mut lines: Vec<String>, complete: bool) -> String {
    if !complete || lines.len() > MAX_MATCHES {
        lines.truncate(MAX_MATCHES);
        lines.push("[stopped at a limit; narrow the query or the path]".into());
    }
    if lines.is_empty() { "No matches.".into() } else { lines.join("\n") }
}
