//! The one pass that proves bytes to be JSON (RFC 8259) within limits.

use std::borrow::Cow;

use super::{DEEPEST, Json, string};
use crate::text;

#[derive(Clone, Copy, Debug)]
pub struct Strictness {
    pub max_depth: usize,
    /// Refuse an object that has a key twice, however the two are escaped.
    pub unique_keys: bool,
}

impl Strictness {
    pub const LENIENT: Self = Self { max_depth: DEEPEST, unique_keys: false };
    pub const STRICT: Self = Self { max_depth: DEEPEST, unique_keys: true };
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("it is not UTF-8")]
    Encoding,
    #[error("it is not valid JSON at byte {0}")]
    Syntax(usize),
    #[error("it nests deeper than the limit of {0} levels")]
    TooDeep(usize),
    #[error("the key {0:?} appears twice in one object")]
    RepeatedKey(String),
}

pub(super) fn check<'a>(
    bytes: &'a [u8],
    mut strictness: Strictness,
    on_member: impl FnMut(usize, Cow<'a, str>, Json<'a>),
) -> Result<Json<'a>, Invalid> {
    let text = simdutf8::basic::from_utf8(bytes).map_err(|_| Invalid::Encoding)?;
    strictness.max_depth = strictness.max_depth.min(DEEPEST);
    let keys = Vec::with_capacity(if strictness.unique_keys { 32 } else { 0 });
    let mut checker = Checker { text, strictness, keys, on_member, fault: None };
    let start = checker.skip_blanks(0);
    let checked = checker.value(start, 0, true).and_then(|end| match checker.skip_blanks(end) {
        after if after < text.len() => Err(after),
        _ => checker.slice(start, end),
    });
    checked.map_err(|at| checker.fault.unwrap_or(Invalid::Syntax(at)))
}

/// Where something ends, or where it goes wrong. This is kept to two registers, as it is returned
/// for every value.
type End = Result<usize, usize>;

struct Checker<'a, F> {
    text: &'a str,
    strictness: Strictness,
    /// The keys of every object that is still open, outermost first.
    keys: Vec<Cow<'a, str>>,
    on_member: F,
    /// What is wrong, if it is not the syntax.
    fault: Option<Invalid>,
}

impl<'a, F: FnMut(usize, Cow<'a, str>, Json<'a>)> Checker<'a, F> {
    #[inline(always)]
    fn value(&mut self, at: usize, depth: usize, outlined: bool) -> End {
        match self.byte(at) {
            b'"' => string::checked_end(self.text.as_bytes(), at + 1),
            b'{' | b'[' if depth >= self.strictness.max_depth => {
                self.fault = Some(Invalid::TooDeep(self.strictness.max_depth));
                Err(at)
            }
            b'{' => self.object(at, depth + 1, outlined && depth < 2),
            b'[' => self.array(at, depth + 1),
            b't' => self.word(at, b"true"),
            b'f' => self.word(at, b"false"),
            b'n' => self.word(at, b"null"),
            _ => self.number(at),
        }
    }

    fn array(&mut self, at: usize, depth: usize) -> End {
        self.list(at, b']', |this, at| this.value(at, depth, false))
    }

    fn object(&mut self, at: usize, depth: usize, outlined: bool) -> End {
        let (outer_keys, mut sieve) = (self.keys.len(), KeySieve::default());
        let end = self.list(at, b'}', |this, at| this.member(at, depth, outlined, &mut sieve))?;
        if sieve.may_repeat {
            let keys = self.keys.get_mut(outer_keys..).unwrap_or_default();
            keys.sort_unstable_by(|a, b| a.len().cmp(&b.len()).then_with(|| a.cmp(b)));
            if let Some([key, _]) = keys.array_windows().find(|[a, b]| a == b) {
                self.fault = Some(Invalid::RepeatedKey(text::prefix(key, 64).to_owned()));
                return Err(at);
            }
        }
        self.keys.truncate(outer_keys);
        Ok(end)
    }

    #[inline(always)]
    fn member(&mut self, at: usize, depth: usize, outlined: bool, sieve: &mut KeySieve) -> End {
        let (bytes, inside) = (self.text.as_bytes(), self.after(at, b'"')?);
        let plain_end = string::short_end(bytes, inside);
        let key_end = plain_end.map_or_else(|| string::long_checked_end(bytes, inside), Ok)?;
        let start = self.skip_blanks(self.after(self.skip_blanks(key_end), b':')?);
        let end = self.value(start, depth, outlined)?;
        if outlined || self.strictness.unique_keys {
            let written = self.slice(inside, key_end - 1)?.0;
            let key = || plain_end.map_or_else(|| string::unescape(written), |_| written.into());
            if self.strictness.unique_keys {
                sieve.add(self.keys.push_mut(key()));
            }
            if outlined {
                let value = self.slice(start, end)?;
                (self.on_member)(depth, key(), value);
            }
        }
        Ok(end)
    }

    #[inline(always)]
    fn list(
        &mut self,
        open: usize,
        close: u8,
        mut entry: impl FnMut(&mut Self, usize) -> End,
    ) -> End {
        let mut at = self.skip_blanks(open + 1);
        if self.byte(at) == close {
            return Ok(at + 1);
        }
        loop {
            let end = entry(self, at)?;
            at = self.skip_blanks(end);
            if self.byte(at) != b',' {
                return self.after(at, close);
            }
            at = self.skip_blanks(at + 1);
        }
    }

    fn word(&self, at: usize, word: &[u8]) -> End {
        let end = at + word.len();
        if self.text.as_bytes().get(at..end) == Some(word) { Ok(end) } else { Err(at) }
    }

    fn number(&self, mut at: usize) -> End {
        at += usize::from(self.byte(at) == b'-');
        at = self.after(at, b'0').or_else(|at| self.digits(at))?;
        if self.byte(at) == b'.' {
            at = self.digits(at + 1)?;
        }
        if matches!(self.byte(at), b'e' | b'E') {
            at = self.digits(at + 1 + usize::from(matches!(self.byte(at + 1), b'+' | b'-')))?;
        }
        Ok(at)
    }

    fn digits(&self, at: usize) -> End {
        let end = self.skip(at, |byte| byte.is_ascii_digit());
        if end > at { Ok(end) } else { Err(at) }
    }

    fn after(&self, at: usize, expected: u8) -> End {
        if self.byte(at) == expected { Ok(at + 1) } else { Err(at) }
    }

    fn skip_blanks(&self, at: usize) -> usize {
        self.skip(at, |byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'))
    }

    fn skip(&self, mut at: usize, skipped: impl Fn(u8) -> bool) -> usize {
        while skipped(self.byte(at)) {
            at += 1;
        }
        at
    }

    /// Past the end it is zero, which JSON has no place for.
    fn byte(&self, at: usize) -> u8 {
        self.text.as_bytes().get(at).copied().unwrap_or_default()
    }

    fn slice(&self, start: usize, end: usize) -> Result<Json<'a>, usize> {
        self.text.get(start..end).map(Json).ok_or(start)
    }
}

/// Spares most objects the sorting of their keys: two that are equal set the same bit.
#[derive(Default)]
struct KeySieve {
    seen: [u64; 16],
    may_repeat: bool,
}

impl KeySieve {
    #[inline(always)]
    fn add(&mut self, key: &str) {
        let byte = |at: usize| key.as_bytes().get(at).copied().unwrap_or_default();
        let length = key.len();
        let marks = [byte(0), byte(length / 2), byte(length.wrapping_sub(1)), length as u8];
        let bit = u32::from_le_bytes(marks).wrapping_mul(0x9e37_79b1) as usize >> 22;
        if let Some(word) = self.seen.get_mut(bit / 64) {
            self.may_repeat |= *word >> (bit % 64) & 1 == 1;
            *word |= 1 << (bit % 64);
        } else {
            self.may_repeat = true;
        }
    }
}
