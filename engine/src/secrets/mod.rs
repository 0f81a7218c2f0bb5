//! Finds credentials, account numbers and personal data in text.
//!
//! One vector pass marks the few places where a secret could be, and a small verifier looks at
//! each. Nothing is compiled or built at run time. A verifier either reads a bounded stretch or
//! says where it stopped and is not asked again before there, so time is linear in the text.

mod assigned;
mod cues;
mod encoded;
mod kind;
mod names;
mod numbers;
mod pem;
mod runs;
#[cfg(test)]
pub(crate) mod samples;
#[cfg(test)]
mod tests;
mod tokens;
mod urls;

use std::ops::Range;

use cues::Cue;
pub use kind::{Kind, Kinds};
pub(crate) use names::kind_named;

/// How many encodings, one inside another, are undone.
const MAX_ENCODINGS: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secret {
    pub kind: Kind,
    pub range: Range<usize>,
}

/// The secrets in `text`, in order. Those that overlap are joined under the surer kind. The range
/// of an encoded secret is the whole encoded run.
pub fn find(text: &str, wanted: Kinds) -> Vec<Secret> {
    Scan::new(text.as_bytes(), wanted, false).run()
}

/// As [`find`], for text whose reader must still see what it does: a match that could hold a
/// command is left out, and the range of an encoded secret is only its own part of the run.
pub(crate) fn find_inert(text: &str, wanted: Kinds) -> Vec<Secret> {
    Scan::new(text.as_bytes(), wanted, true).run()
}

/// Whether a shell would take this for one word and run nothing in it.
pub(crate) fn is_inert(value: &[u8]) -> bool {
    value.iter().all(|b| b.is_ascii_graphic() && !b"`;|&<>(){}".contains(b))
}

struct Scan<'a> {
    text: &'a [u8],
    wanted: Kinds,
    inert_only: bool,
    encodings_left: u8,
    found: Vec<Secret>,
}

impl<'a> Scan<'a> {
    fn new(text: &'a [u8], wanted: Kinds, inert_only: bool) -> Self {
        Self { text, wanted, inert_only, encodings_left: MAX_ENCODINGS, found: Vec::new() }
    }

    fn run(mut self) -> Vec<Secret> {
        // Where each of the verifiers that read without bound has got to.
        let [mut values, mut pems, mut schemes, mut percents, mut words, mut base64] = [0; 6];
        cues::for_each(self.text, &mut |cue, at| match cue {
            Cue::LongWord => {
                let word = at..at + runs::length(self.from(at));
                resume(&mut words, at, || self.tokens(word.clone()));
                resume(&mut base64, at, || self.base64(word));
            }
            Cue::Digits => self.number(at),
            Cue::Mark => match self.from(at) {
                [b':', b'/', b'/', ..] => self.url_password(at),
                [b':' | b'=', ..] => resume(&mut values, at, || self.assignment(at)),
                [b'@', ..] => self.email(at),
                [b'%', ..] => resume(&mut percents, at, || self.percent_encoded(at)),
                [b'B', b'E', ..] => resume(&mut pems, at, || self.private_key(at)),
                [b'B', ..] => resume(&mut schemes, at, || self.authorization(at)),
                _ => resume(&mut values, at, || self.flag(at)),
            },
        });
        self.found.sort_by_key(|secret| secret.range.start);
        self.found.dedup_by(|later, earlier| {
            let overlaps = later.range.start < earlier.range.end;
            if overlaps {
                earlier.range.end = earlier.range.end.max(later.range.end);
                earlier.kind = earlier.kind.min(later.kind);
            }
            overlaps
        });
        self.found
    }

    /// Notes a secret, and returns its end.
    fn report(&mut self, kind: Kind, range: Range<usize>) -> usize {
        let end = range.end;
        let could_act = || kind != Kind::PrivateKey && !is_inert(self.slice(range.clone()));
        if self.wanted.contains(kind) && !(self.inert_only && could_act()) {
            self.found.push(Secret { kind, range });
        }
        end
    }

    /// The byte at `at`, or zero outside the text.
    fn byte(&self, at: usize) -> u8 {
        self.text.get(at).copied().unwrap_or_default()
    }

    fn byte_before(&self, at: usize) -> u8 {
        self.byte(at.wrapping_sub(1))
    }

    fn from(&self, at: usize) -> &'a [u8] {
        self.text.get(at..).unwrap_or_default()
    }

    fn slice(&self, range: Range<usize>) -> &'a [u8] {
        self.text.get(range).unwrap_or_default()
    }

    /// The end of the run of at most `limit` bytes that starts at `at`.
    fn forward(&self, at: usize, limit: usize, within: impl Fn(u8) -> bool) -> usize {
        at + self.from(at).iter().take(limit).take_while(|&&b| within(b)).count()
    }

    /// The start of the run of at most `limit` bytes that ends at `at`.
    fn backward(&self, at: usize, limit: usize, within: impl Fn(u8) -> bool) -> usize {
        at - self.slice(0..at).iter().rev().take(limit).take_while(|&&b| within(b)).count()
    }

    /// In source code and nested JSON, a word may follow a spelled-out `\n` directly.
    fn starts_word(&self, at: usize) -> bool {
        !self.byte_before(at).is_ascii_alphanumeric()
            || matches!(self.slice(0..at), [.., b'\\', b'n' | b'r' | b't'])
    }
}

#[inline]
fn resume(reached: &mut usize, at: usize, verify: impl FnOnce() -> usize) {
    if at >= *reached {
        *reached = verify();
    }
}

const UNBOUNDED: usize = usize::MAX;

const fn is_word(b: u8) -> bool {
    b.is_ascii_alphanumeric() || b == b'_' || b == b'-'
}

/// Either alphabet.
const fn is_base64(b: u8) -> bool {
    is_word(b) || b == b'+' || b == b'/'
}
