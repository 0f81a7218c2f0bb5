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
    let keys = Vec::with_capacity(if strictness.unique_keys { 16 } else { 0 });
    let mut checker = Checker { text, at: 0, strictness, keys, on_member };
    let value = checker.value(0, true)?;
    match checker.peek() {
        None => Ok(value),
        Some(_) => Err(checker.syntax()),
    }
}

struct Checker<'a, F> {
    text: &'a str,
    at: usize,
    strictness: Strictness,
    /// The keys of every object that is still open, outermost first.
    keys: Vec<Cow<'a, str>>,
    on_member: F,
}

impl<'a, F: FnMut(usize, Cow<'a, str>, Json<'a>)> Checker<'a, F> {
    fn value(&mut self, depth: usize, outlined: bool) -> Result<Json<'a>, Invalid> {
        let first = self.peek();
        let start = self.at;
        match first {
            Some(b'{' | b'[') if depth >= self.strictness.max_depth => {
                return Err(Invalid::TooDeep(self.strictness.max_depth));
            }
            Some(b'{') => self.object(depth + 1, outlined && depth < 2)?,
            Some(b'[') => self.list(b']', |this| this.value(depth + 1, false).map(drop))?,
            Some(b'"') => self.string()?,
            Some(b't') => self.word("true")?,
            Some(b'f') => self.word("false")?,
            Some(b'n') => self.word("null")?,
            _ => self.number()?,
        }
        self.since(start)
    }

    fn object(&mut self, depth: usize, outlined: bool) -> Result<(), Invalid> {
        let outer_keys = self.keys.len();
        self.list(b'}', |this| this.member(depth, outlined))?;
        let keys = self.keys.get_mut(outer_keys..).unwrap_or_default();
        keys.sort_unstable_by(|a, b| a.len().cmp(&b.len()).then_with(|| a.cmp(b)));
        if let Some([key, _]) = keys.array_windows().find(|[a, b]| a == b) {
            return Err(Invalid::RepeatedKey(text::prefix(key, 64).to_owned()));
        }
        self.keys.truncate(outer_keys);
        Ok(())
    }

    fn member(&mut self, depth: usize, outlined: bool) -> Result<(), Invalid> {
        if self.peek() != Some(b'"') {
            return Err(self.syntax());
        }
        let start = self.at;
        self.string()?;
        let key = self.since(start)?;
        if self.peek() != Some(b':') {
            return Err(self.syntax());
        }
        self.at += 1;
        let value = self.value(depth, outlined)?;
        if outlined || self.strictness.unique_keys {
            let key = key.as_str().unwrap_or_default();
            if self.strictness.unique_keys {
                self.keys.push(key.clone());
            }
            if outlined {
                (self.on_member)(depth, key, value);
            }
        }
        Ok(())
    }

    fn list(
        &mut self,
        close: u8,
        mut entry: impl FnMut(&mut Self) -> Result<(), Invalid>,
    ) -> Result<(), Invalid> {
        self.at += 1;
        if self.peek() != Some(close) {
            entry(self)?;
            while self.peek() == Some(b',') {
                self.at += 1;
                entry(self)?;
            }
        }
        if self.take(&[close]) { Ok(()) } else { Err(self.syntax()) }
    }

    fn string(&mut self) -> Result<(), Invalid> {
        self.at =
            string::checked_end(self.text.as_bytes(), self.at + 1).map_err(Invalid::Syntax)?;
        Ok(())
    }

    fn word(&mut self, word: &str) -> Result<(), Invalid> {
        if !self.rest().starts_with(word.as_bytes()) {
            return Err(self.syntax());
        }
        self.at += word.len();
        Ok(())
    }

    fn number(&mut self) -> Result<(), Invalid> {
        self.take(b"-");
        if !self.take(b"0") {
            self.digits()?;
        }
        if self.take(b".") {
            self.digits()?;
        }
        if self.take(b"eE") {
            self.take(b"+-");
            self.digits()?;
        }
        Ok(())
    }

    fn digits(&mut self) -> Result<(), Invalid> {
        let count = self.rest().iter().take_while(|b| b.is_ascii_digit()).count();
        self.at += count;
        if count == 0 { Err(self.syntax()) } else { Ok(()) }
    }

    fn take(&mut self, one_of: &[u8]) -> bool {
        let taken = self.rest().first().is_some_and(|b| one_of.contains(b));
        self.at += usize::from(taken);
        taken
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Option<u8> {
        while self.take(b" \t\r\n") {}
        self.rest().first().copied()
    }

    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    fn since(&self, start: usize) -> Result<Json<'a>, Invalid> {
        self.text.get(start..self.at).map(Json).ok_or_else(|| self.syntax())
    }

    fn syntax(&self) -> Invalid {
        Invalid::Syntax(self.at)
    }
}
