//! Borrowed views of JSON text.
//!
//! A proxy has to forward the bytes it received and know that the server will read them as it
//! did. Tree-building parsers give neither: they round numbers, keep one of two repeated keys and
//! allocate for every value. Here the text is checked once, and a [`Json`] is a slice of it.

mod canonical;
mod check;
mod readable;
mod string;
#[cfg(test)]
mod tests;
mod tokens;

use std::{borrow::Cow, ops::Range};

pub use check::{Invalid, Strictness};
pub use readable::{outline, word};
pub use tokens::{Token, Tokens};

/// No caller may ask for more nesting than this, which bounds the stack of recursive readers.
pub const DEEPEST: usize = 512;

/// One well-formed JSON value, with no white space around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Json<'a>(&'a str);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Bool,
    Number,
    String,
    Array,
    Object,
}

impl<'a> Json<'a> {
    pub const EMPTY_OBJECT: Json<'static> = Json("{}");
    pub const TRUE: Json<'static> = Json("true");
    pub const NULL: Json<'static> = Json("null");

    pub fn parse(bytes: &'a [u8], strictness: Strictness) -> Result<Self, Invalid> {
        check::check(bytes, strictness, |_, _, _| ())
    }

    /// Parses, and in the same pass reports each member of the top object (depth 1) and of the
    /// objects directly in it (depth 2) as `(depth, key, value)`, once the value has ended.
    pub fn parse_outline(
        bytes: &'a [u8],
        strictness: Strictness,
        on_member: impl FnMut(usize, Cow<'a, str>, Json<'a>),
    ) -> Result<Self, Invalid> {
        check::check(bytes, strictness, on_member)
    }

    /// The value exactly as it was written.
    pub fn text(self) -> &'a str {
        self.0
    }

    pub fn kind(self) -> Kind {
        match self.0.as_bytes().first() {
            Some(b'{') => Kind::Object,
            Some(b'[') => Kind::Array,
            Some(b'"') => Kind::String,
            Some(b't' | b'f') => Kind::Bool,
            Some(b'n') | None => Kind::Null,
            Some(_) => Kind::Number,
        }
    }

    /// A string's characters. Half a surrogate pair reads as U+FFFD.
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        self.inside_quotes().map(string::unescape)
    }

    pub fn is_true(self) -> bool {
        self.0 == "true"
    }

    /// An object's members in order; nothing for any other value.
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Json<'a>)> {
        let mut tokens = self.contents(Kind::Object);
        std::iter::from_fn(move || Some((tokens.next_value()?.as_str()?, tokens.next_value()?)))
    }

    /// An array's items in order; nothing for any other value.
    pub fn items(self) -> impl Iterator<Item = Json<'a>> {
        let mut tokens = self.contents(Kind::Array);
        std::iter::from_fn(move || tokens.next_value())
    }

    pub fn get(self, key: &str) -> Option<Json<'a>> {
        self.members().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    /// Every token at any depth, in one pass.
    pub fn tokens(self) -> Tokens<'a> {
        Tokens::new(self.0)
    }

    /// Where this value lies in the bytes it was parsed from.
    pub(crate) fn span_in(self, source: &[u8]) -> Option<Range<usize>> {
        let start = self.0.as_ptr().addr().checked_sub(source.as_ptr().addr())?;
        let end = start + self.0.len();
        (end <= source.len()).then_some(start..end)
    }

    fn inside_quotes(self) -> Option<&'a str> {
        self.0.strip_prefix('"')?.strip_suffix('"')
    }

    fn contents(self, container: Kind) -> Tokens<'a> {
        let inside = self.0.get(1..).filter(|_| self.kind() == container);
        Tokens::new(inside.unwrap_or_default())
    }
}

/// `text` as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// A copy of `source` with some of its values, which must not overlap, replaced by other text.
pub fn splice<T: AsRef<[u8]>>(source: &[u8], edits: &[(Json<'_>, T)]) -> Vec<u8> {
    let mut spans: Vec<(Range<usize>, &[u8])> =
        edits.iter().filter_map(|(old, new)| Some((old.span_in(source)?, new.as_ref()))).collect();
    spans.sort_by_key(|(span, _)| span.start);
    let mut spliced = Vec::with_capacity(source.len() + 64);
    let mut copied = 0;
    for (span, new) in spans {
        spliced.extend_from_slice(source.get(copied..span.start).unwrap_or_default());
        spliced.extend_from_slice(new);
        copied = span.end;
    }
    spliced.extend_from_slice(source.get(copied..).unwrap_or_default());
    spliced
}
