//! The journal's record format and its hash chain.
//!
//! A record is one line: `{"version":1,"stream":…,"seq":…,"time":…,"kind":…,` the body's fields
//! and `,"hash":…}`. The hash covers the hash before it and the line's bytes up to `,"hash"`, so
//! checking a record never depends on how a parser reads it.

use std::{fmt, io::Write};

use serde::{Deserialize, Serialize};

use crate::Digest;

pub const VERSION: u32 = 1;
/// The longest line, its newline included.
pub const MAX_RECORD_BYTES: usize = 4 << 20;
/// The kind of record that repeats the hash before it, so that checking can start there.
pub const ANCHOR: &str = "segment";

const OPENING: &str = r#"{"version":1,"stream":""#;
const HASH_KEY: &str = r#","hash":""#;
const SEAL_BYTES: usize = HASH_KEY.len() + 64 + 2;

/// The id of the step that a stream's record is.
pub fn step_id(stream_id: &str, seq: u64) -> String {
    format!("stp_{stream_id}_{seq:09}")
}

/// A place in a chain. The default is the place before the first record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub seq: u64,
    pub hash: Digest,
}

/// The body of an [`ANCHOR`] record.
#[derive(Serialize, Deserialize)]
pub struct Anchor {
    pub previous: Digest,
}

/// What every record says of itself. None of it may need escaping in JSON.
#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    pub stream: &'a str,
    pub time: &'a str,
    pub kind: &'a str,
}

#[derive(Debug, thiserror::Error)]
pub enum Unwritable {
    #[error("its body is not a JSON object")]
    NotAnObject,
    #[error("it is longer than the limit of {MAX_RECORD_BYTES} bytes")]
    TooLong,
    #[error(transparent)]
    Json(#[from] serde_json::Error),
}

impl Link {
    /// Fills `line` with the record that follows this link, and returns that record's link.
    pub fn write_next(
        &self,
        envelope: Envelope<'_>,
        body: &impl Serialize,
        line: &mut Vec<u8>,
    ) -> Result<Link, Unwritable> {
        let Envelope { stream, time, kind } = envelope;
        let seq = self.seq + 1;
        line.clear();
        let put = |line: &mut Vec<u8>, parts: &[&str]| {
            parts.iter().for_each(|part| line.extend_from_slice(part.as_bytes()));
        };
        put(line, &[OPENING, stream, r#"","seq":"#]);
        let _ = write!(line, "{seq}");
        put(line, &[r#","time":""#, time, r#"","kind":""#, kind, "\""]);

        let body_at = line.len();
        serde_json::to_writer(&mut *line, body)?;
        match line.get_mut(body_at..).unwrap_or_default() {
            [b'{', b'}'] => line.truncate(body_at),
            [open @ b'{', fields @ .., b'}'] => {
                *open = b',';
                // Raw JSON in a body may be laid out on several lines.
                if memchr::memchr3(b'\n', b'\r', b'\t', fields).is_some() {
                    fields.iter_mut().filter(|b| b.is_ascii_whitespace()).for_each(|b| *b = b' ');
                }
                line.pop();
            }
            _ => return Err(Unwritable::NotAnObject),
        }
        if line.len() + SEAL_BYTES >= MAX_RECORD_BYTES {
            return Err(Unwritable::TooLong);
        }
        let hash = Digest::of(&[&self.hash.0, line]);
        put(line, &[HASH_KEY]);
        line.extend_from_slice(&hash.hex());
        put(line, &["\"}\n"]);
        Ok(Link { seq, hash })
    }

    /// Checks that `record` is the one that follows this link.
    pub fn check_next(&self, record: &Record<'_>) -> Result<(), Fault> {
        let seq = self.seq.saturating_add(1);
        // Hashing the expected number tells a changed number from a record out of place.
        let digits = seq.to_string();
        let [before, after] = record.around_seq.map(str::as_bytes);
        let belongs_here =
            Digest::of(&[&self.hash.0, before, digits.as_bytes(), after]) == record.link.hash;
        match record.link.seq {
            found if found == seq && belongs_here => Ok(()),
            found if found == seq || belongs_here => Err(Fault::Altered),
            found if found > seq => Err(Fault::Missing),
            _ => Err(Fault::Reordered),
        }
    }
}

/// A line taken apart, but not yet checked against its chain.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub envelope: Envelope<'a>,
    pub link: Link,
    /// The whole line, without its newline.
    pub text: &'a str,
    around_seq: [&'a str; 2],
}

impl<'a> Record<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let text = simdutf8::basic::from_utf8(line).ok()?;
        let (hashed, seal) = text.split_at_checked(text.len().checked_sub(SEAL_BYTES)?)?;
        let hash = seal.strip_prefix(HASH_KEY)?.strip_suffix("\"}")?.parse().ok()?;
        let (stream, rest) = hashed.strip_prefix(OPENING)?.split_once('"')?;
        let from_seq = rest.strip_prefix(r#","seq":"#)?;
        let (digits, after) = from_seq.split_at_checked(from_seq.find(',')?)?;
        let seq = digits.parse().ok().filter(|_| !digits.starts_with(['0', '+']))?;
        let (time, rest) = after.strip_prefix(r#","time":""#)?.split_once('"')?;
        let (kind, _) = rest.strip_prefix(r#","kind":""#)?.split_once('"')?;
        Some(Self {
            envelope: Envelope { stream, time, kind },
            link: Link { seq, hash },
            text,
            around_seq: [hashed.get(..hashed.len() - from_seq.len())?, after],
        })
    }

    /// The link before this record, if it is an [`ANCHOR`].
    pub fn anchor(&self) -> Option<Link> {
        let text = (self.envelope.kind == ANCHOR).then_some(self.text)?;
        let Anchor { previous } = serde_json::from_str(text).ok()?;
        Some(Link { seq: self.link.seq - 1, hash: previous })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    Altered,
    Missing,
    Reordered,
    Truncated,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Altered => "altered",
            Self::Missing => "missing",
            Self::Reordered => "reordered",
            Self::Truncated => "truncated",
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{json, value::RawValue};

    use super::*;

    const ENVELOPE: Envelope = Envelope { stream: "s", time: "2026-01-01T00:00:00Z", kind: "call" };

    fn line_after(link: Link, body: &impl Serialize) -> Vec<u8> {
        let mut line = Vec::new();
        link.write_next(ENVELOPE, body, &mut line).unwrap();
        assert_eq!(line.pop(), Some(b'\n'));
        line
    }

    #[test]
    fn a_record_is_one_flat_line() {
        let spread = RawValue::from_string("{\"a\":\n1}".into()).unwrap();
        let line = line_after(Link::default(), &spread);
        let hashed = r#"{"version":1,"stream":"s","seq":1,"time":"2026-01-01T00:00:00Z","kind":"call","a": 1"#;
        let hash = Digest::of(&[&[0; 32], hashed.as_bytes()]);
        assert_eq!(String::from_utf8(line).unwrap(), format!(r#"{hashed},"hash":"{hash}"}}"#));
        serde_json::from_slice::<serde_json::Value>(&line_after(Link::default(), &json!({})))
            .unwrap();
    }

    #[test]
    fn bodies_that_make_no_record_are_refused() {
        let write = |body| Link::default().write_next(ENVELOPE, &body, &mut Vec::new());
        assert!(matches!(write(json!([1])), Err(Unwritable::NotAnObject)));
        let long = json!({"a": "x".repeat(MAX_RECORD_BYTES)});
        assert!(matches!(write(long), Err(Unwritable::TooLong)));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(1000))]

        #[test]
        fn any_changed_byte_is_an_alteration(
            seq in 0..1000_u64, text: String, at: prop::sample::Index, flip in 1_u8..,
        ) {
            let link = Link { seq, hash: Digest::of(&[text.as_bytes()]) };
            let mut line = line_after(link, &json!({"text": text}));
            prop_assert_eq!(link.check_next(&Record::parse(&line).unwrap()), Ok(()));
            *at.get_mut(&mut line) ^= flip;
            if let Some(record) = Record::parse(&line) {
                prop_assert_eq!(link.check_next(&record), Err(Fault::Altered));
            }
        }
    }
}
