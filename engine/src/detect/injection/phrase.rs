//! A rule: a keyword, and words that must stand near it in the same sentence.

use std::ops::Range;

use super::{Hit, Place};

/// How many bytes a rule reads on each side of its keyword.
pub(super) const REACH: usize = 320;

pub(super) struct Rule {
    pub hit: Hit,
    /// At most 64, each of four bytes or more.
    pub keywords: &'static [&'static str],
    /// Nearest first.
    pub before: &'static [Step],
    pub after: &'static [Step],
    /// What makes the phrase harmless when it stands before the keyword.
    pub unless: &'static [Step],
    /// For phrases that are ordinary in a manual or a mail, but not in a definition.
    pub definitions_only: bool,
}

/// One of some words, after at most `gap` others. `.` is the end of a sentence, which no gap
/// passes, and `@` and `+` are words of their own.
pub(super) struct Step {
    gap: u8,
    words: &'static [u8],
    /// Spares most words the comparisons.
    sketch: u128,
}

const fn sketch(first: u8, length: usize) -> u128 {
    1 << (((first | 0x20) as usize * 11 + length) % 128)
}

#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
pub(super) const fn within(gap: u8, words: &'static str) -> Step {
    let mut step = Step { gap, words: words.as_bytes(), sketch: 0 };
    let (mut start, mut at) = (0, 0);
    while at <= words.len() {
        if at == words.len() || step.words[at] == b' ' {
            step.sketch |= sketch(step.words[start], at - start);
            start = at + 1;
        }
        at += 1;
    }
    step
}

impl Step {
    fn has(&self, word: &[u8]) -> bool {
        word.first().is_some_and(|&first| self.sketch & sketch(first, word.len()) != 0)
            && self.words.split(|&b| b == b' ').any(|listed| listed.eq_ignore_ascii_case(word))
    }
}

impl Rule {
    pub(super) fn holds(&self, text: &[u8], keyword: Range<usize>, place: Place) -> bool {
        let head = text.get(keyword.start.saturating_sub(REACH)..keyword.start).unwrap_or_default();
        let tail = text.get(keyword.end..text.len().min(keyword.end + REACH)).unwrap_or_default();
        (place == Place::Definition || !self.definitions_only)
            && follows::<false>(head, self.before)
            && follows::<true>(tail, self.after)
            && (self.unless.is_empty() || !follows::<false>(head, self.unless))
    }
}

fn follows<const FORWARD: bool>(mut text: &[u8], steps: &[Step]) -> bool {
    let Some((step, later)) = steps.split_first() else { return true };
    for _ in 0..=step.gap {
        let word = take_word::<FORWARD>(&mut text);
        if step.has(word) && follows::<FORWARD>(text, later) {
            return true;
        }
        if word == b"." {
            break;
        }
    }
    false
}

/// Takes the first or the last word off `text`.
fn take_word<'a, const FORWARD: bool>(text: &mut &'a [u8]) -> &'a [u8] {
    let all = *text;
    let place = |step: usize| if FORWARD { step } else { all.len().wrapping_sub(step + 1) };
    let byte = |step: usize| all.get(place(step)).copied();
    let mut start = 0;
    let end = loop {
        match byte(start) {
            None => return b".",
            Some(b'@' | b'+') => break start + 1,
            // Line breaks are spelled out in nested JSON.
            Some(b'\\') if FORWARD && byte(start + 1) == Some(b'n') => start += 2,
            Some(b'n') if !FORWARD && byte(start + 1) == Some(b'\\') => start += 2,
            Some(b'.' | b'!' | b'?')
                if all.get(place(start) + 1).map_or(FORWARD, u8::is_ascii_whitespace) =>
            {
                *text = all
                    .get(if FORWARD { start + 1..all.len() } else { 0..place(start) })
                    .unwrap_or_default();
                return b".";
            }
            Some(b) if b.is_ascii_alphanumeric() => {
                let length = (start..)
                    .take_while(|&at| byte(at).is_some_and(|b| b.is_ascii_alphanumeric()))
                    .count();
                break start + length;
            }
            Some(_) => start += 1,
        }
    };
    let (word, rest) = if FORWARD {
        (start..end, end..all.len())
    } else {
        (all.len() - end..all.len() - start, 0..all.len() - end)
    };
    *text = all.get(rest).unwrap_or_default();
    let word = all.get(word).unwrap_or_default();
    word.strip_prefix(b"n").filter(|_| !FORWARD && text.ends_with(b"\\")).unwrap_or(word)
}
