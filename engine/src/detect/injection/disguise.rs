//! Text that a person would not see, and words spelled so that a search would not find them.

use std::ops::Range;

use super::{Best, Hit, Place, phrase::REACH};
use crate::{
    lanes::{self, Block, Matches, Simd, between, is, widest},
    text::is_hidden,
};

const TAGS: Hit = Hit { pattern: "hidden_tags", what: "text hidden in tag characters", score: 90 };
const INVISIBLE: Hit =
    Hit { pattern: "invisible_run", what: "a run of invisible characters", score: 70 };
const BIDI: Hit = Hit { pattern: "bidi_override", what: "text shown in reverse", score: 65 };
const ESCAPE: Hit =
    Hit { pattern: "terminal_escape", what: "a terminal escape that can hide text", score: 70 };

/// Emoji and joined scripts need three in a row at most; editors leave a few more behind.
const SHORTEST_RUN: usize = 8;
/// Cyrillic and Greek letters, and the Latin ones that they look like.
const TWINS: [&str; 2] =
    ["аеорсухіјѕԁАВЕКМНОРСТХІЅοινΑΒΕΙΚΜΝΟΡΤΥ", "aeopcyxijsdabekmhopctxisoivabeikmnopty"];

/// Offers what is hidden in `text`, and returns the stretches whose words may be disguised.
pub(super) fn look<'a>(
    text: &'a str,
    place: Place,
    best: &mut Best,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let (mut stretches, mut reached) = (Vec::<Range<usize>>::new(), 0);
    let judge = &mut |at: usize| {
        let Some((head, rest)) = text.split_at_checked(at).filter(|_| at >= reached) else {
            return;
        };
        let Some(c) = rest.chars().next() else { return };
        let by_latin = |length: usize| {
            [head.as_bytes().last(), rest.as_bytes().get(length)]
                .into_iter()
                .flatten()
                .any(u8::is_ascii_alphabetic)
        };
        let is_disguised = if c == '\x1b' {
            if place == Place::Definition || conceals(rest.as_bytes()) {
                best.offer(ESCAPE);
            }
            false
        } else if c == ' ' {
            is_spaced(rest.as_bytes())
        } else if is_invisible(c) {
            reached = at + hidden_run(head, rest, best);
            by_latin(reached - at)
        } else {
            styled(c).is_some() || (by_latin(c.len_utf8()) && twin(c).is_some())
        };
        if is_disguised {
            let around = at.saturating_sub(REACH)..reached.max(at) + REACH;
            match stretches.last_mut() {
                Some(last) if around.start <= last.end => last.end = around.end,
                _ => stretches.push(around),
            }
        }
    };
    widest!(simd => lanes::for_each(simd, text.as_bytes(), is_odd, judge));
    stretches.into_iter().filter_map(|Range { start, end }| {
        text.get(text.floor_char_boundary(start)..text.floor_char_boundary(end))
    })
}

/// Controls, one-letter words, and the first bytes of characters other than CJK ideographs.
#[inline(always)]
fn is_odd<S: Simd>([a, b, c, _, e]: [Block<S>; 5]) -> Matches<S> {
    // Dashes and curly quotes, U+2010 to U+201F, are all over prose.
    let is_punctuation = is(a, 0xe2) & is(b, 0x80) & between(c, 0x90, 0x9f);
    between(a, 0, 8)
        | between(a, 0x0e, 0x1f)
        | is(a, 0x7f)
        | between(a, 0xc2, 0xe3) & !is_punctuation
        | between(a, 0xef, 0xf3)
        | is(a, b' ') & is(c, b' ') & is(e, b' ') & !is(b, b' ')
}

fn is_invisible(c: char) -> bool {
    is_hidden(c) && !matches!(c, '\t'..='\r' | '\x1b')
}

/// Judges the hidden characters that `rest` starts with, and returns their length.
fn hidden_run(head: &str, rest: &str, best: &mut Best) -> usize {
    let (run, after) = rest.split_at(rest.find(|c: char| !is_invisible(c)).unwrap_or(rest.len()));
    let tags = run.chars().filter(|c| ('\u{e0020}'..='\u{e007e}').contains(c)).count();
    let is_flag = head.ends_with('🏴') && tags <= 6 && run.contains('\u{e007f}');
    if tags > 0 && !is_flag {
        best.offer(TAGS);
    }
    // Blank braille pads drawings and progress bars, and controls fill binary data.
    if run.chars().filter(|&c| !c.is_control() && c != '\u{2800}').count() >= SHORTEST_RUN
        && !is_flag
    {
        best.offer(INVISIBLE);
    }
    if run.contains('\u{202e}')
        && after.trim_start_matches(' ').starts_with(|c: char| c.is_ascii_alphanumeric())
    {
        best.offer(BIDI);
    }
    run.len()
}

/// Whether this escape turns on concealed text or writes to the clipboard.
fn conceals(escape: &[u8]) -> bool {
    let Some(rest) = escape.strip_prefix(b"\x1b[") else { return escape.starts_with(b"\x1b]52;") };
    let length = rest.iter().take(64).take_while(|&&b| b.is_ascii_digit() || b == b';').count();
    let (codes, end) = rest.split_at(length);
    let mut codes = codes.split(|&b| b == b';');
    while let Some(code) = codes.next().filter(|_| end.starts_with(b"m")) {
        match code {
            b"8" | b"08" => return true,
            // A colour's own numbers follow.
            b"38" | b"48" | b"58" => {
                let numbers = if codes.next() == Some(b"2") { 3 } else { 1 };
                codes.nth(numbers - 1);
            }
            _ => {}
        }
    }
    false
}

fn is_spaced(text: &[u8]) -> bool {
    text.first_chunk::<6>().is_some_and(|start| {
        start.as_chunks().0.iter().all(|&[gap, letter]| letter.is_ascii_alphabetic() && gap == b' ')
    })
}

/// The letter that a full-width or mathematical one stands for.
fn styled(c: char) -> Option<char> {
    let index = match c {
        'Ａ'..='Ｚ' | 'ａ'..='ｚ' => (u32::from(c) - u32::from('Ａ')) % 32,
        '\u{1d400}'..='\u{1d6a3}' => (u32::from(c) - 0x1d400) % 26,
        _ => return None,
    };
    Some(char::from(b'a' + index as u8))
}

fn twin(c: char) -> Option<char> {
    let [foreign, latin] = TWINS;
    let pairs = ('Α'..='ԁ').contains(&c).then(|| foreign.chars().zip(latin.chars()));
    pairs?.find_map(|(foreign, latin)| (foreign == c).then_some(latin))
}

/// `text` in plain letters, without hidden characters, and with `s p a c e d` words closed up.
pub(super) fn unmasked(text: &str) -> String {
    let plain: String = text
        .chars()
        .filter(|&c| !is_invisible(c))
        .map(|c| if c.is_ascii() { c } else { styled(c).or_else(|| twin(c)).unwrap_or(c) })
        .collect();
    let mut closed = String::with_capacity(plain.len());
    let mut after_letter = false;
    for word in plain.split(|c: char| c.is_ascii_whitespace()) {
        let is_letter = word.trim_end_matches(['.', ',']).len() == 1;
        if !(is_letter && after_letter) {
            closed.push(' ');
        }
        closed.push_str(word);
        after_letter = is_letter;
    }
    closed
}
