//! Helpers for text that came from an agent or a server.

use std::{borrow::Cow, fmt::Write};

/// Whether a person would fail to see this character, or a terminal would act on it.
pub fn is_hidden(c: char) -> bool {
    if c.is_ascii() {
        return c.is_ascii_control();
    }
    c.is_control()
        || matches!(c,
            '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}'
            | '\u{180b}'..='\u{180f}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}' | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}'
            | '\u{feff}' | '\u{ffa0}' | '\u{fff0}'..='\u{fffb}' | '\u{1bca0}'..='\u{1bca3}'
            | '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}')
}

/// Spells hidden characters as JSON escapes, so one line of JSON stays the same JSON.
pub fn visible(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_hidden) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        match c {
            '\n' => shown.push_str("\\n"),
            '\t' => shown.push_str("\\t"),
            c if is_hidden(c) => {
                for unit in c.encode_utf16(&mut [0; 2]) {
                    let _ = write!(shown, "\\u{unit:04x}");
                }
            }
            c => shown.push(c),
        }
    }
    Cow::Owned(shown)
}

/// For a noun whose plural ends in s.
pub fn several(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The longest start of `text` that fits in `max_bytes` and ends between characters.
pub fn prefix(text: &str, max_bytes: usize) -> &str {
    text.get(..text.floor_char_boundary(max_bytes)).unwrap_or(text)
}

/// Whether a reader that ignores case would take the two for one word. Go's JSON decoder does,
/// and it also folds the long s and the Kelvin sign into ASCII.
pub fn same_but_for_case(a: &str, b: &str) -> bool {
    let fold = |c: char| match c {
        '\u{17f}' => 's',
        '\u{212a}' => 'k',
        '\u{130}' | '\u{131}' => 'i',
        c => c.to_ascii_lowercase(),
    };
    a.chars().map(fold).eq(b.chars().map(fold))
}

pub const NAME_RULE: &str = "a name is up to 128 letters, digits, spaces and - _ . @ :";

/// Whether this can be an agent's or a server's name.
pub fn is_name(text: &str) -> bool {
    (1..=128).contains(&text.len())
        && text.chars().all(|c| c.is_alphanumeric() || "-_.@: ".contains(c))
}

/// The words of an identifier in snake, kebab or camel case.
pub(crate) fn words(mut name: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        name = name.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
        let ends = |[last, next]: &[u8; 2]| {
            !next.is_ascii_alphanumeric()
                || (last.is_ascii_lowercase() && next.is_ascii_uppercase())
        };
        let length =
            name.as_bytes().array_windows().position(ends).map_or(name.len(), |last| last + 1);
        let word;
        (word, name) = name.split_at_checked(length)?;
        (length > 0).then_some(word)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_characters_are_spelled_out() {
        assert_eq!(visible("é 日本"), "é 日本");
        assert_eq!(visible("a\x1b[2J\u{202e}\n\u{e0041}"), r"a\u001b[2J\u202e\n\udb40\udc41");
    }

    #[test]
    fn case_folding_covers_the_non_ascii_twins() {
        assert!(same_but_for_case("PARAM\u{17f}", "params"));
        assert!(!same_but_for_case("param", "params"));
    }
}
