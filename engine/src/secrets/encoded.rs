//! Secrets inside base64 and percent-encoding.

use std::ops::Range;

use super::{Scan, Secret, UNBOUNDED, is_base64, is_word, runs};

const NOT_BASE64: u8 = 0xff;

#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
static SEXTETS: [u8; 256] = {
    let alphabet = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut table = [NOT_BASE64; 256];
    let mut value = 0;
    while value < 64 {
        table[alphabet[value] as usize] = value as u8;
        value += 1;
    }
    (table[b'-' as usize], table[b'_' as usize]) = (62, 63);
    table
};

#[inline]
fn sextet(b: u8) -> Option<u8> {
    SEXTETS.get(usize::from(b)).copied().filter(|&value| value != NOT_BASE64)
}

fn decode_group(group: &[u8]) -> impl Iterator<Item = u8> {
    let value = |at: usize| u32::from(group.get(at).and_then(|&b| sextet(b)).unwrap_or(0));
    let [_, bytes @ ..] =
        (value(0) << 18 | value(1) << 12 | value(2) << 6 | value(3)).to_be_bytes();
    bytes.into_iter().take(group.len() * 3 / 4)
}

fn is_text(b: u8) -> bool {
    matches!(b, b' '..=b'~' | b'\t' | b'\n' | b'\r')
}

/// Whether this is the base64 of `user:password`.
pub(super) fn is_user_and_password(value: &[u8]) -> bool {
    let value = value.split(|&b| !is_base64(b)).next().unwrap_or_default();
    let decoded = || value.chunks(4).flat_map(decode_group);
    value.len() >= 7 && decoded().all(is_text) && decoded().any(|b| b == b':')
}

impl Scan<'_> {
    fn inside(&self, decoded: &[u8]) -> Vec<Secret> {
        let encodings_left = self.encodings_left - 1;
        Scan { encodings_left, ..Scan::new(decoded, self.wanted, self.inert_only) }.run()
    }

    /// Looks through the run of base64 that starts with `line`, over line breaks, and returns its end.
    pub(super) fn base64(&mut self, mut line: Range<usize>) -> usize {
        if self.encodings_left == 0 {
            return UNBOUNDED;
        }
        let start = line.start;
        // The characters without line breaks, and where each later line starts in them and in the text.
        let (mut joined, mut lines) = (Vec::new(), Vec::new());
        while let Some(next) = self.wrapped_line(line.clone()) {
            joined.extend_from_slice(self.slice(line));
            lines.push((joined.len(), next));
            line = next..next + runs::length(self.from(next));
        }
        let run = start..self.forward(line.end, 2, |b| b == b'=');
        if lines.is_empty() {
            self.decode_base64(run, self.from(start), line.len(), &[]);
        } else {
            joined.extend_from_slice(self.slice(line.clone()));
            self.decode_base64(run, &joined, joined.len(), &lines);
        }
        line.end
    }

    /// Where the next line starts, if `line` looks like one that an encoder wrapped.
    fn wrapped_line(&self, line: Range<usize>) -> Option<usize> {
        let next = match self.from(line.end) {
            [b'\n', ..] => line.end + 1,
            [b'\r', b'\n', ..] | [b'\\', b'n', ..] => line.end + 2,
            _ => return None,
        };
        let next = self.forward(next, 16, |b| b == b' ');
        let is_full = line.len() >= 60 || (line.len() >= 16 && line.len().is_multiple_of(4));
        (is_full && is_base64(self.byte(next))).then_some(next)
    }

    /// The run's characters are the first `length` of `text`.
    fn decode_base64(
        &mut self,
        run: Range<usize>,
        text: &[u8],
        length: usize,
        lines: &[(usize, usize)],
    ) {
        let joined = text.get(..length).unwrap_or_default();
        let in_text = |at: usize| {
            let line = lines.partition_point(|&(start, _)| start <= at).wrapping_sub(1);
            lines.get(line).map_or(run.start + at, |(start, in_text)| in_text + at - start)
        };

        let (mut decoded, mut reached_by_alignment) = (Vec::new(), [0; 4]);
        runs::for_each_text_start(text, length, |text_start| {
            let reached = reached_by_alignment.get_mut(text_start % 4);
            let Some(reached) = reached.filter(|reached| text_start >= **reached) else { return };
            // The text may begin in the group before, and end in the first that is not all text.
            let first = text_start.checked_sub(4).unwrap_or(text_start);
            decoded.clear();
            *reached = first;
            for group in joined.get(first..).unwrap_or_default().chunks(4) {
                decoded.extend(decode_group(group));
                *reached += 4;
                if *reached > text_start && !decoded.iter().rev().take(3).all(|&b| is_text(b)) {
                    break;
                }
            }
            for Secret { kind, range } in self.inside(&decoded) {
                let own = in_text(first + range.start * 4 / 3)
                    ..in_text(first + (range.end * 4).div_ceil(3) - 1) + 1;
                self.found
                    .push(Secret { kind, range: if self.inert_only { own } else { run.clone() } });
            }
        });
    }

    /// Looks at the `%` at `at`, and returns the end of its run.
    pub(super) fn percent_encoded(&mut self, at: usize) -> usize {
        if self.encodings_left == 0 || escape(self.from(at)).is_none() {
            return at;
        }
        let within =
            |b: u8| is_word(b) || matches!(b, b'%' | b'.' | b'~' | b'+' | b'/' | b'!' | b'*');
        let run = self.backward(at, UNBOUNDED, within)..self.forward(at, UNBOUNDED, within);
        let text = self.slice(run.clone());
        // A plus is a space in a form, and itself elsewhere.
        for &plus in b"+ ".iter().take(1 + usize::from(text.contains(&b'+'))) {
            let decoded: Vec<u8> = unescaped(text, plus).map(|(_, b)| b).collect();
            let mut offsets =
                unescaped(text, plus).map(|(offset, _)| run.start + offset).enumerate().peekable();
            let mut in_text = |wanted: usize| {
                while offsets.next_if(|&(index, _)| index < wanted).is_some() {}
                offsets.peek().map_or(run.end, |&(_, offset)| offset)
            };
            for Secret { kind, range } in self.inside(&decoded) {
                let range = if self.inert_only {
                    in_text(range.start)..in_text(range.end)
                } else {
                    run.clone()
                };
                self.found.push(Secret { kind, range });
            }
        }
        run.end
    }
}

fn escape(text: &[u8]) -> Option<u8> {
    let &[b'%', high, low, ..] = text else { return None };
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

/// Each decoded byte, after the offset that it came from.
fn unescaped(text: &[u8], plus: u8) -> impl Iterator<Item = (usize, u8)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (at, rest) = (next, text.get(next..)?);
        let (length, byte) = match (escape(rest), *rest.first()?) {
            (Some(byte), _) => (3, byte),
            (None, b'+') => (1, plus),
            (None, byte) => (1, byte),
        };
        next += length;
        Some((at, byte))
    })
}
