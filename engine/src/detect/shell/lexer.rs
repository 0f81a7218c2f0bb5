//! Splits a command line into simple commands, in one pass. Unfinished quotes and substitutions
//! end with the text.

use std::{mem, ops::Range};

use super::walk::{Event, Reader, Simple, run};
use super::{MAX_DEPTH, MAX_WORDS, Origin, Role, Word};

pub(super) struct Lexer<'a, 'r, 'v> {
    pub(super) text: &'a str,
    pub(super) at: usize,
    pub(super) depth: u8,
    pub(super) reader: &'r mut Reader<'v>,
    /// The here-documents already read, which the end of their line jumps over.
    bodies: Range<usize>,
}

impl<'a, 'r, 'v> Lexer<'a, 'r, 'v> {
    pub(super) fn new(text: &'a str, depth: u8, reader: &'r mut Reader<'v>) -> Self {
        Self { text, at: 0, depth, reader, bodies: 0..0 }
    }

    #[inline]
    pub(super) fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    #[inline]
    pub(super) fn take(&mut self, length: usize) -> &'a str {
        let start = self.at;
        self.at = self.text.len().min(start + length);
        self.text.get(start..self.at).unwrap_or_default()
    }

    /// Reads to the end of the text or of a substitution, and says where its output comes from.
    pub(super) fn commands(&mut self, in_substitution: bool) -> Origin {
        let mut simple = Simple { words: Vec::with_capacity(16), ..Simple::default() };
        let (mut output, mut last) = (Origin::Local, Origin::Local);
        let mut open = 0_usize;
        // Between `((` and `))`, `<<` is a shift.
        let mut arithmetic = in_substitution && self.rest().starts_with(b"(");
        loop {
            if self.depth > MAX_DEPTH || simple.words.len() + simple.redirects.len() > MAX_WORDS {
                (self.reader.visit)(Event::Unreadable);
                self.at = self.text.len();
                return output;
            }
            let rest = self.rest();
            let (length, pipe) = match rest {
                [b' ' | b'\t' | b'\r', ..] => {
                    self.at += 1;
                    continue;
                }
                [b'\\', b'\n', ..] => {
                    self.at += 2;
                    continue;
                }
                [b'#', ..] => {
                    self.at += memchr::memchr(b'\n', rest).unwrap_or(rest.len());
                    continue;
                }
                [b'$', ..] if self.field_separator() > 0 => {
                    self.at += self.field_separator();
                    continue;
                }
                [b'<', b'<', ..] if arithmetic => (2, false),
                [b'<' | b'>', next, ..] if *next != b'(' => {
                    simple.redirects.push(self.redirect());
                    continue;
                }
                [b'&', b'>', ..] | [b'0'..=b'9', b'<' | b'>', ..] => {
                    self.at += 1;
                    continue;
                }
                [b'&', b'&', ..] | [b'|', b'|', ..] => (2, false),
                [b'|', b'&', ..] => (2, true),
                [b'|', ..] => (1, true),
                [] | [b'<' | b'>'] | [b'\n' | b';' | b'&' | b'(' | b')', ..] => (1, false),
                _ => {
                    simple.words.push(self.word());
                    self.at += usize::from(self.rest().starts_with(b" "));
                    continue;
                }
            };
            let end = self.take(length);
            let closes_group = matches!(simple.words.as_slice(), [word] if word.text == "}");
            let empty = simple.words.is_empty() && simple.redirects.is_empty();
            if !empty && !closes_group {
                simple.background = end == "&";
                last = run(&simple, self.depth, self.reader);
                output = output.max(last);
            }
            if pipe || !empty {
                simple.advance(pipe.then_some(last));
            }
            match end {
                "" => return output,
                ")" if open == 0 && in_substitution => return output,
                ")" => {
                    open = open.saturating_sub(1);
                    arithmetic &= !self.rest().starts_with(b")");
                }
                "(" => {
                    open += 1;
                    arithmetic |= self.rest().starts_with(b"(");
                }
                "\n" if self.at == self.bodies.start => self.at = self.bodies.end,
                _ => {}
            }
        }
    }

    fn redirect(&mut self) -> Word<'a> {
        let (length, role, document) = match self.rest() {
            [b'<', b'<', b'<', ..] => (3, Role::Input, false),
            [b'<', b'<', b'-', ..] => (3, Role::Input, true),
            [b'<', b'<', ..] => (2, Role::Input, true),
            [b'<', b'>', ..] | [b'>', b'>' | b'&' | b'|', ..] => (2, Role::Write, false),
            [b'<', b'&', ..] => (2, Role::Read, false),
            [b'<', ..] => (1, Role::Read, false),
            _ => (1, Role::Write, false),
        };
        self.at += length;
        self.at += self.rest().iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let start = self.at;
        let mut word = self.word();
        if document {
            let expands = word.text.len() == self.at - start;
            let body = self.document(&word.text, length == 3);
            if expands && memchr::memchr2(b'$', b'`', body.as_bytes()).is_some() {
                word = Word::default();
                Lexer::new(body, self.depth + 1, self.reader).expanding(&mut word, b'$');
            } else {
                word.text = body.into();
            }
        }
        Word { role, ..word }
    }

    /// Reads ahead, so that a command has its input when it ends. No byte is read ahead twice.
    fn document(&mut self, delimiter: &str, indented: bool) -> &'a str {
        let (text, rest) = (self.text, self.rest());
        if self.at >= self.bodies.end {
            let continued = |end: usize| rest.get(..end).is_some_and(|line| line.ends_with(b"\\"));
            let line = memchr::memchr_iter(b'\n', rest).find(|end| !continued(*end));
            let start = line.map_or(text.len(), |end| self.at + end + 1);
            self.bodies = start..start;
        }
        let start = mem::replace(&mut self.bodies.end, text.len());
        let ahead = text.get(start..).unwrap_or_default();
        for at in memchr::memmem::find_iter(ahead.as_bytes(), delimiter) {
            let ending = match ahead.as_bytes().get(at + delimiter.len()..) {
                Some([]) => 0,
                Some([b'\n', ..]) => 1,
                Some([b'\r', b'\n', ..]) => 2,
                _ => continue,
            };
            let body = ahead.get(..at).unwrap_or_default();
            let body = if indented { body.trim_end_matches('\t') } else { body };
            if body.is_empty() || body.ends_with('\n') {
                self.bodies.end = start + at + delimiter.len() + ending;
                return body;
            }
        }
        ahead
    }
}
