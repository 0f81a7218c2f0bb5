//! Private keys in PEM, OpenSSH and PGP armour.

use super::{Kind, Scan, UNBOUNDED};

/// Every line of a key but the last is at least this long.
const FULL_LINE: usize = 32;
const HEADERS: &[&[u8]] = &[b"Proc-Type: ", b"DEK-Info: ", b"Version: ", b"Comment: "];

fn is_body(b: u8) -> bool {
    b.is_ascii_alphanumeric() || matches!(b, b'+' | b'/' | b'=')
}

impl Scan<'_> {
    /// Looks at the `BE` at `at`. The key ends where its lines of base64 do, so that markers put
    /// around other text do not hide it, and a key that is cut short is still found.
    pub(super) fn private_key(&mut self, at: usize) -> usize {
        let Some(start) = at.checked_sub(5) else { return at };
        let Some(mut end) = self.marker_end(start, b"-----BEGIN ") else { return at };
        let (mut start, mut has_body) = (start, false);
        let mut line = self.next_line(end);
        for _ in HEADERS {
            if HEADERS.iter().any(|header| self.from(line).starts_with(header)) {
                line = self.next_line(self.forward(line, 128, |b| b != b'\n' && b != b'\\'));
                if self.inert_only {
                    start = line;
                }
            }
        }
        loop {
            let line_end = self.forward(line, UNBOUNDED, is_body);
            let (text, next) = (self.slice(line..line_end), self.next_line(line_end));
            let could_be_command = !text.iter().any(|&b| b.is_ascii_uppercase() || b == b'=');
            let is_last = self.from(next).starts_with(b"-----END ")
                || self.byte(next) == b'='
                || next == self.text.len();
            if text.is_empty()
                || (text.len() < FULL_LINE && !is_last)
                || (self.inert_only && could_be_command)
            {
                break;
            }
            (end, line, has_body) = (line_end, next, true);
            if self.inert_only
                && !self.slice(line_end..next).iter().all(|b| b" \t\r\n\\nr".contains(b))
            {
                return self.report(Kind::PrivateKey, start..end);
            }
        }
        if !has_body {
            return at;
        }
        self.report(Kind::PrivateKey, start..self.marker_end(line, b"-----END ").unwrap_or(end))
    }

    fn marker_end(&self, at: usize, opening: &[u8]) -> Option<usize> {
        let label = self.from(at).starts_with(opening).then_some(at + opening.len())?;
        let end =
            self.forward(label, 40, |b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b' ');
        let label = self.slice(label..end);
        let is_private = label.ends_with(b"PRIVATE KEY") || label.ends_with(b"PRIVATE KEY BLOCK");
        (is_private && self.from(end).starts_with(b"-----")).then_some(end + 5)
    }

    /// Steps over a line break, also one spelled `\n` or quoted in source code or a comment.
    fn next_line(&self, mut at: usize) -> usize {
        for _ in 0..128 {
            at += match self.from(at) {
                [b'\\', b'n' | b'r', ..] | [b'+', b' ' | b'\n', ..] => 2,
                [b' ' | b'\t' | b'\r' | b'\n' | b'\\' | b'"' | b'\'' | b',' | b'#', ..] => 1,
                _ => break,
            };
        }
        at
    }
}
