//! Finds the keywords of all rules in one pass.
//!
//! Four bytes at every second offset are hashed into a table made while compiling. A keyword
//! starts at such an offset or just before one, so the table holds both views of it.

use std::ops::Range;

use super::{phrase::Rule, rules::RULES};

const SIEVE_BITS: u32 = 14;
const BUCKET_BITS: u32 = 10;
/// What may follow a keyword of four bytes, the shortest there can be.
const FOLLOWERS: &[u8] = b" \t\r\n.,:;/\\'\"`)_-*>";

/// Ignores case.
const fn mixed(bytes: [u8; 4]) -> u32 {
    (u32::from_le_bytes(bytes) | 0x2020_2020).wrapping_mul(0x9e37_79b1)
}

const fn hash(bytes: [u8; 4], bits: u32) -> usize {
    (mixed(bytes) >> (32 - bits)) as usize
}

struct Tables {
    /// Bits that the low byte of the hash must not have, which turns most collisions away.
    sieve: [u8; 1 << SIEVE_BITS],
    /// For the start of a keyword, one bit for each rule that has it.
    rules: [u64; 1 << BUCKET_BITS],
}

#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
static TABLES: Tables = {
    let mut tables = Tables { sieve: [0xff; _], rules: [0; _] };
    let mut index = 0;
    while index < RULES.len() * 64 {
        let (rule, keyword) = (index / 64, index % 64);
        index += 1;
        if keyword >= RULES[rule].keywords.len() {
            continue;
        }
        let word = RULES[rule].keywords[keyword].as_bytes();
        let start = [word[0], word[1], word[2], word[3]];
        tables.rules[hash(start, BUCKET_BITS)] |= 1 << rule;
        tables.sieve[hash(start, SIEVE_BITS)] &= !(mixed(start) as u8);
        let mut follower = 0;
        while follower < FOLLOWERS.len() {
            let fifth = if word.len() > 4 { word[4] } else { FOLLOWERS[follower] };
            let second = [word[1], word[2], word[3], fifth];
            tables.sieve[hash(second, SIEVE_BITS)] &= !(mixed(second) as u8);
            follower += 1;
        }
    }
    tables
};

#[inline(always)]
fn passes(text: &[u8], at: usize) -> bool {
    let bytes = text.get(at..).and_then(<[u8]>::first_chunk);
    bytes.is_some_and(|&bytes| {
        TABLES.sieve.get(hash(bytes, SIEVE_BITS)).is_some_and(|bits| bits & mixed(bytes) as u8 == 0)
    })
}

pub(super) fn for_each(text: &[u8], mut visit: impl FnMut(&Rule, Range<usize>)) {
    let mut start = 0;
    while let Some(block) = text.get(start..).and_then(<[u8]>::first_chunk::<34>) {
        for at in (0..16).map(|step| step * 2) {
            if passes(block, at) {
                near(text, start + at, &mut visit);
            }
        }
        start += 32;
    }
    for at in (start..text.len()).step_by(2) {
        // A keyword that ends the text has no follower.
        if passes(text, at) || at + 3 == text.len() {
            near(text, at, &mut visit);
        }
    }
}

#[inline(never)]
fn near(text: &[u8], at: usize, visit: &mut dyn FnMut(&Rule, Range<usize>)) {
    let joins = |left: usize| matches!(text.get(left..left.wrapping_add(2)), Some([a, b]) if a.is_ascii_alphanumeric() && b.is_ascii_alphanumeric());
    for start in at.saturating_sub(1)..at + 1 {
        let rest = text.get(start..).unwrap_or_default();
        // In nested JSON a word may follow a spelled-out `\n` directly.
        let in_word = joins(start.wrapping_sub(1))
            && !text.get(..start).is_some_and(|head| head.ends_with(b"\\n"));
        let Some(&first) = rest.first_chunk().filter(|_| !in_word) else { continue };
        let mut rules = TABLES.rules.get(hash(first, BUCKET_BITS)).copied().unwrap_or(0);
        while let Some(rule) = RULES.get(rules.trailing_zeros() as usize) {
            rules &= rules - 1;
            let is_here = |word: &&&str| {
                let (word, last) = (word.as_bytes(), word.len() - 1);
                rest.get(last).map(|b| b | 0x20) == word.last().map(|b| b | 0x20)
                    && !joins(start + last)
                    && rest.get(..=last).is_some_and(|here| here.eq_ignore_ascii_case(word))
            };
            if let Some(word) = rule.keywords.iter().find(is_here) {
                visit(rule, start..start + word.len());
            }
        }
    }
}
