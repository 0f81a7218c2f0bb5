//! Values that are secret because of what stands before them: `password=…`, `--token …`,
//! `Bearer …`. The work is in telling them from code, where such names hold expressions.

use std::ops::Range;

use super::{Kind, Kinds, Scan, UNBOUNDED, encoded, is_base64, is_word, names, tokens};

const LONGEST_NAME: usize = 64;
/// A value is judged by this much of it. A quoted one must close within it.
const SAMPLE: usize = 256;

/// Words of programming languages and manuals that follow a sensitive name.
const NOT_VALUES: &[&str] = &[
    "none",
    "null",
    "true",
    "false",
    "undefined",
    "string",
    "text",
    "bytes",
    "bool",
    "boolean",
    "optional",
    "required",
    "include",
    "omit",
    "same-origin",
    "await",
    "lambda",
    "function",
];

fn is_blank(b: u8) -> bool {
    b == b' ' || b == b'\t'
}

fn is_unquoted(b: u8) -> bool {
    b > b' '
        && !matches!(b, b'"' | b'\'' | b'`' | b'\\' | b';' | b'&' | b'|' | b',' | b'<' | b'>')
        && !matches!(b, b'(' | b')' | b'[' | b']' | b'{' | b'}')
}

impl Scan<'_> {
    /// Looks at the `=` or `:` at `at`.
    #[inline]
    pub(super) fn assignment(&mut self, at: usize) -> usize {
        let name_end =
            self.backward(at, 24, |b| matches!(b, b' ' | b'\t' | b'"' | b'\'' | b'\\' | b']'));
        if !names::may_end_name(self.slice(0..name_end)) {
            return at;
        }
        let name = self.slice(self.backward(name_end, LONGEST_NAME, is_word)..name_end);
        let sign_end = match self.from(at) {
            [b'=', b'=', ..] | [b':', b':', ..] => return at,
            // How test runners report.
            [b':', ..] if name == b"PASS" => return at,
            [b'=', b'>', ..] | [b':', b'=', ..] => at + 2,
            _ => at + 1,
        };
        let start = self.forward(sign_end, 24, is_blank);
        // Shells and settings files write bare words; in code a bare word is a variable.
        let bare_words =
            if self.byte(at) == b'=' { name_end == at && start == at + 1 } else { true };
        self.value(name, start, bare_words).unwrap_or(at)
    }

    /// Looks at the `--` at `at`.
    pub(super) fn flag(&mut self, at: usize) -> usize {
        let name_end = self.forward(at + 2, LONGEST_NAME, is_word);
        let start = self.forward(name_end, 8, is_blank);
        let name = self.slice(at + 2..name_end);
        if start == name_end || self.byte(start) == b'-' || name.starts_with(b"no-") {
            return at;
        }
        self.value(name, start, true).unwrap_or(at)
    }

    /// Looks at the `B` at `at`.
    pub(super) fn authorization(&mut self, at: usize) -> usize {
        let found = match self.from(at) {
            rest if rest.starts_with(b"Bearer ") => {
                self.after_scheme(at + 7, |value| value.len() >= 16 && tokens::looks_random(value))
            }
            rest if rest.starts_with(b"Basic ") => {
                self.after_scheme(at + 6, encoded::is_user_and_password)
            }
            _ => None,
        };
        found.unwrap_or(at)
    }

    fn after_scheme(&mut self, start: usize, plausible: fn(&[u8]) -> bool) -> Option<usize> {
        let within = |b: u8| is_base64(b) || matches!(b, b'.' | b'~' | b'=');
        plausible(self.slice(start..self.forward(start, SAMPLE, within))).then(|| {
            self.report(Kind::Authorization, start..self.forward(start, UNBOUNDED, within))
        })
    }

    fn value(&mut self, name: &[u8], start: usize, bare_words: bool) -> Option<usize> {
        let named = names::kind_of(name).filter(|&kind| Kinds::CREDENTIALS.contains(kind))?;
        let (inside, quoted) = match self.from(start) {
            [b'"' | b'\'', ..] => (start + 1, self.quoted(start + 1, self.slice(start..start + 1))),
            [b'\\', b'"', ..] => (start + 2, self.quoted(start + 2, b"\\\"")),
            _ => (start, None),
        };
        let first_word_end = self.forward(inside, 12, |b| b.is_ascii_alphabetic());
        if named == Kind::Authorization && self.byte(first_word_end) == b' ' {
            return self.after_scheme(first_word_end + 1, |value| {
                value.len() >= 8
                    && (tokens::looks_random(value) || value.iter().any(u8::is_ascii_digit))
            });
        }
        let range =
            quoted.clone().unwrap_or_else(|| inside..self.forward(inside, SAMPLE, is_unquoted));
        let value = self.slice(range.clone());
        let kind = match named {
            Kind::AwsSecretKey if tokens::is_aws_secret(value) => named,
            Kind::GcpServiceAccount
                if value.len() == 40 && value.iter().all(u8::is_ascii_hexdigit) =>
            {
                named
            }
            Kind::Password => named,
            _ => Kind::Credential,
        };
        let literal = quoted.is_some() || self.is_bare_literal(name, range.clone(), bare_words);
        let end = || {
            quoted.map_or_else(|| self.forward(inside, UNBOUNDED, is_unquoted), |range| range.end)
        };
        let end = (literal && is_plausible(kind, name, value)).then(end)?;
        let found = self.found.len();
        self.report(kind, inside..end);
        // Nothing is skipped in a quoted value that was not wanted: it may hold another secret.
        Some(if self.found.len() == found && inside > start && end - inside < SAMPLE {
            inside
        } else {
            end
        })
    }

    fn quoted(&self, start: usize, quote: &[u8]) -> Option<Range<usize>> {
        let mut at = start;
        while at < start + SAMPLE && !matches!(self.byte(at), 0 | b'\n') {
            if self.from(at).starts_with(quote) {
                return Some(start..at);
            }
            at += if self.byte(at) == b'\\' { 2 } else { 1 };
        }
        None
    }

    fn is_bare_literal(&self, name: &[u8], range: Range<usize>, bare_words: bool) -> bool {
        let (value, next) = (self.slice(range.clone()), self.byte(range.end));
        let could_be_code = value
            .iter()
            .all(|&b| b.is_ascii_alphabetic() || matches!(b, b'_' | b'-' | b'.' | b':'));
        let is_variable = !name.iter().any(u8::is_ascii_lowercase);
        // After a colon, more words on the line make it a sentence.
        let in_sentence = next == b' ' && self.slice(0..range.start).ends_with(b": ");
        let plain_word = value.iter().all(|&b| b.is_ascii_alphabetic() || b == b'-')
            && !matches!(next, b',' | b')');
        !matches!(next, b'(' | b'[')
            && !value.starts_with(b"self.")
            && (!could_be_code
                || (value.len() >= 24 && plain_word)
                || (bare_words && !in_sentence && (is_variable || plain_word)))
    }
}

fn is_plausible(kind: Kind, name: &[u8], value: &[u8]) -> bool {
    let is = |word: &[u8]| value.eq_ignore_ascii_case(word);
    let is_path = matches!(value, [b'/', ..] | [b'.' | b'~', b'/', ..] | [b'.', b'.', ..])
        && !(value.len() >= 20
            && value.iter().all(|&b| is_base64(b) || b == b'=')
            && tokens::looks_random(value));
    let names_itself = is(name) && !name.eq_ignore_ascii_case(b"passphrase");
    let long_enough = match kind {
        Kind::Password => value.len() >= 4,
        _ => {
            value.len() >= 8 && !value.contains(&b' ')
                || value.len() >= 6 && value.iter().any(u8::is_ascii_digit)
        }
    };
    long_enough
        && !is_path
        && !names_itself
        && !is_stand_in(value)
        && !NOT_VALUES.iter().any(|word| is(word.as_bytes()))
}

/// Whether this marks the place of a secret: `$TOKEN`, `{password}`, `<key>`, `%s`, `****`.
pub(super) fn is_stand_in(value: &[u8]) -> bool {
    let is_variable = |name: &[u8]| {
        let one_case =
            !name.iter().any(u8::is_ascii_uppercase) || !name.iter().any(u8::is_ascii_lowercase);
        one_case && name.iter().all(|&b| is_word(b))
    };
    match value {
        [b'$' | b'%', b'{' | b'(', ..] | [b'{', .., b'}'] | [b'<', .., b'>'] | [b'%', .., b'%'] => {
            true
        }
        [b'$', name @ ..] => is_variable(name),
        [first, rest @ ..] => {
            value == b"%s" || value.starts_with(b"[REDACTED") || rest.iter().all(|b| b == first)
        }
        [] => true,
    }
}
