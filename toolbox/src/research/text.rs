//! Cuts text into chunks and terms.

const MAX_CHUNK_CHARS: usize = 1200;
const MAX_TERMS: usize = 64;
/// Divides tokens for SQLite, and is easy to take out of a snippet again.
pub(super) const DIVIDER: char = '\u{200b}';

pub(super) fn line(text: &str, max_chars: usize) -> String {
    let words = text.split_whitespace().flat_map(|word| std::iter::once(' ').chain(word.chars()));
    words.skip(1).filter(|c| !c.is_control()).take(max_chars).collect()
}

/// Each is a piece of the text as it stands, so that it can be quoted from.
pub(super) fn chunks(text: &str) -> Vec<&str> {
    let (mut chunks, mut rest) = (Vec::new(), text.trim());
    while !rest.is_empty() {
        let end = rest.char_indices().nth(MAX_CHUNK_CHARS).map_or(rest.len(), |(limit, _)| {
            let (window, _) = rest.split_at(limit);
            let after = |gap: &str| Some(window.rfind(gap)? + gap.len());
            let mut ends = ["\n\n", ". ", "。", "\n", " "].into_iter().filter_map(after);
            ends.find(|end| *end > limit / 2).unwrap_or(limit)
        });
        let (chunk, later) = rest.split_at(end);
        chunks.push(chunk.trim_end());
        rest = later.trim_start();
    }
    chunks
}

/// Kana, Han and Hangul, in which spaces do not mark off words.
fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{3040}'..='\u{30ff}' | '\u{3400}'..='\u{9fff}' | '\u{ac00}'..='\u{d7af}')
}

/// The text as the full-text index takes it, with a token for each unspaced character.
pub(super) fn indexed(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unspaced(c) { out.extend([DIVIDER, c, DIVIDER]) } else { out.push(c) }
    }
    out
}

/// An FTS5 query for any of the words. Each is in quotes and has none, so none is syntax.
pub(super) fn any_word(query: &str) -> Option<String> {
    let divides = |c: char| c.is_whitespace() || c.is_ascii() && !c.is_ascii_alphanumeric();
    let mut terms = Vec::new();
    for word in query.split(divides) {
        let word: Vec<char> = word.chars().collect();
        for run in word.chunk_by(|a, b| is_unspaced(*a) == is_unspaced(*b)) {
            let width = if run.iter().copied().all(is_unspaced) { 2 } else { run.len() };
            let parts = run.windows(width.min(run.len())).map(String::from_iter);
            terms.extend(parts.map(|part| format!("\"{}\"", indexed(&part))));
        }
    }
    terms.truncate(MAX_TERMS);
    (!terms.is_empty()).then(|| terms.join(" OR "))
}
