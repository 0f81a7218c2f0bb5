//! Markdown in which the model's words stay words: an image or a link could carry data away.

use super::{
    Report, Verified,
    markers::{Piece, pieces},
};
use crate::research::text;

pub(super) fn render(report: &Report, citations: &[Verified], ids: &[String]) -> String {
    let heading = |given: &str| cited(&text::line(given, usize::MAX), ids);
    let mut out = format!("# {}\n", heading(&report.title));
    for section in &report.sections {
        out += &format!("\n## {}\n\n", heading(&section.heading));
        for line in section.text.trim().lines() {
            out += &heading(line);
            out.push('\n');
        }
    }
    out += "\n## Sources\n\n";
    for citation in citations {
        let (title, quote) = (escaped(&citation.title), escaped(&citation.quote));
        let source = if citation.is_web() {
            format!("[{title}]({})", destination(&citation.url))
        } else {
            format!("{title}, {}", code(&text::line(&citation.url, usize::MAX)))
        };
        out += &format!("- [{}] {source}: “{quote}”\n", citation.id);
    }
    out
}

fn cited(line: &str, ids: &[String]) -> String {
    let mut out = String::new();
    for piece in pieces(line, ids) {
        match piece {
            Piece::Marker(id) if ids.iter().any(|known| known == id) => out += &format!("[{id}]"),
            // Tidying a line can make a marker that the check did not see.
            Piece::Marker(other) => out += &format!("\\[{}\\]", escaped(other)),
            Piece::Text(text) => {
                let text = escaped(text);
                // After a marker, these would make it a link or the definition of one.
                if text.trim_start().starts_with(['(', ':']) && !out.is_empty() {
                    let (gap, rest) = text.split_at(text.len() - text.trim_start().len());
                    out += &format!("{gap}\\{rest}");
                } else {
                    out += &text;
                }
            }
        }
    }
    out
}

fn escaped(line: &str) -> String {
    line.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

fn word(word: &str) -> String {
    // Many renderers link a bare address even when it is escaped, but none does so in code.
    if is_address(word) {
        return code(word);
    }
    let mut out = String::new();
    for c in word.chars() {
        match c {
            '<' => out += "&lt;",
            '>' => out += "&gt;",
            '&' => out += "&amp;",
            '\\' | '`' | '*' | '_' | '[' | ']' | '!' | '#' | '|' | '~' | '$' | '{' | '}' => {
                out.extend(['\\', c]);
            }
            c => out.push(c),
        }
    }
    out
}

fn is_address(word: &str) -> bool {
    let is_domain = |label: &str| label.chars().take(2).filter(|c| c.is_alphabetic()).count() == 2;
    word.contains("//")
        || word.contains('@')
        || word.to_ascii_lowercase().contains("www.")
        || word.split('.').skip(1).any(is_domain)
        || word.contains('/') && word.matches('.').count() >= 3
}

/// The characters that could end the span, or come to life in a table that splits it, are encoded.
fn code(text: &str) -> String {
    format!("`{}`", encoded(text, "`|<>[]"))
}

fn destination(url: &str) -> String {
    encoded(url, "`|<>()\\\"")
}

fn encoded(text: &str, these: &str) -> String {
    let encode =
        |c: char| if these.contains(c) { format!("%{:02X}", u32::from(c)) } else { c.into() };
    text.chars().map(encode).collect()
}
