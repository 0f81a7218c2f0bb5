//! One word of a command, with its quoting removed.

use std::borrow::Cow;

use super::lexer::Lexer;

/// Where bytes came from. Joined streams take the greatest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Origin {
    #[default]
    Local,
    /// What a shell that reads its commands from a pipe prints.
    Shell,
    Decoded,
    Download,
    Socket,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Argument,
    Read,
    Write,
    /// The body of a here-document or here-string.
    Input,
}

/// Variables and substitutions stay in the text as they were written.
#[derive(Clone, Debug, Default)]
pub(crate) struct Word<'a> {
    pub(crate) text: Cow<'a, str>,
    pub(crate) role: Role,
    /// Of the substitutions in it.
    pub(crate) origin: Origin,
}

impl<'a> Word<'a> {
    #[inline(always)]
    fn push(&mut self, piece: &'a str) {
        if self.text.is_empty() {
            self.text = Cow::Borrowed(piece);
        } else if !piece.is_empty() {
            self.text.to_mut().push_str(piece);
        }
    }
}

#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
static SPECIAL: [bool; 256] = {
    let (mut table, mut bytes) = ([false; 256], b" \t\r\n;&|()<>'\"\\$`".as_slice());
    while let [byte, rest @ ..] = bytes {
        table[*byte as usize] = true;
        bytes = rest;
    }
    table
};

impl<'a> Lexer<'a, '_, '_> {
    #[inline(always)]
    pub(super) fn word(&mut self) -> Word<'a> {
        let word = Word { text: self.plain().into(), ..Word::default() };
        if matches!(self.rest(), [] | [b' ' | b'\n', ..]) { word } else { self.rest_of(word) }
    }

    #[inline(always)]
    fn plain(&mut self) -> &'a str {
        let rest = self.rest();
        let special = |byte: &u8| SPECIAL.get(usize::from(*byte)) == Some(&true);
        self.take(rest.iter().position(special).unwrap_or(rest.len()))
    }

    fn rest_of(&mut self, mut word: Word<'a>) -> Word<'a> {
        loop {
            word.push(self.plain());
            match self.rest() {
                [b'\'', rest @ ..] => {
                    self.at += 1;
                    word.push(self.take(memchr::memchr(b'\'', rest).unwrap_or(rest.len())));
                    self.take(1);
                }
                [b'"', ..] => {
                    self.at += 1;
                    self.expanding(&mut word, b'"');
                }
                [b'\\', b'\n', ..] => self.at += 2,
                [b'\\', next, ..] if next.is_ascii() => {
                    self.at += 1;
                    word.push(self.take(1));
                }
                [b'\\', ..] | [b'$', b'"', ..] => self.at += 1,
                [b'$', b'\'', ..] => self.escaped(&mut word),
                [b'$', ..] if self.field_separator() > 0 => return word,
                [b'$' | b'`', ..] | [b'<' | b'>', b'(', ..] => self.expansion(&mut word),
                _ => return word,
            }
        }
    }

    /// The length of an `$IFS` here, which splits words as a space does.
    pub(super) fn field_separator(&self) -> usize {
        let rest = self.rest();
        let spellings = ["${IFS}", "$IFS$9", "$IFS"];
        spellings.iter().find(|ifs| rest.starts_with(ifs.as_bytes())).map_or(0, |ifs| ifs.len())
    }

    /// Reads up to `close` by the rules of double quotes.
    pub(super) fn expanding(&mut self, word: &mut Word<'a>, close: u8) {
        loop {
            let rest = self.rest();
            let stop = |byte: &u8| matches!(byte, b'\\' | b'$' | b'`') || *byte == close;
            let has_stop =
                |lane: &[u8; 16]| lane.iter().fold(false, |found, byte| found | stop(byte));
            let plain = 16 * rest.as_chunks().0.iter().take_while(|lane| !has_stop(lane)).count();
            let length = plain + rest.iter().skip(plain).take_while(|byte| !stop(byte)).count();
            word.push(self.take(length));
            match self.rest() {
                [b'\\', b'\n', ..] => self.at += 2,
                [b'\\', b'"' | b'\\' | b'$' | b'`', ..] => {
                    self.at += 1;
                    word.push(self.take(1));
                }
                [b'\\', ..] => word.push(self.take(1)),
                [b'$' | b'`', ..] => self.expansion(word),
                _ => {
                    self.take(1);
                    return;
                }
            }
        }
    }

    fn expansion(&mut self, word: &mut Word<'a>) {
        let start = self.at;
        let origin = match self.rest() {
            [b'`', rest @ ..] => {
                self.at += 1;
                let inner = self.take(memchr::memchr(b'`', rest).unwrap_or(rest.len()));
                self.take(1);
                Lexer::new(inner, self.depth + 1, self.reader).commands(false)
            }
            [_, b'(', ..] => {
                self.at += 2;
                self.depth += 1;
                let origin = self.commands(true);
                self.depth -= 1;
                origin
            }
            _ => {
                self.at += 1;
                Origin::Local
            }
        };
        word.origin = word.origin.max(origin);
        word.push(self.text.get(start..self.at).unwrap_or_default());
    }

    /// Reads `$'…'`.
    fn escaped(&mut self, word: &mut Word<'a>) {
        self.at += 2;
        loop {
            let rest = self.rest();
            word.push(self.take(memchr::memchr2(b'\'', b'\\', rest).unwrap_or(rest.len())));
            if self.take(1) != "\\" {
                return;
            }
            let (skip, radix, most) = match self.rest() {
                [b'x', ..] => (1, 16, 2),
                [b'u', ..] => (1, 16, 4),
                [b'0'..=b'7', ..] => (0, 8, 3),
                [byte, ..] if byte.is_ascii() => {
                    word.push(match self.take(1) {
                        "n" => "\n",
                        "t" => "\t",
                        other => other,
                    });
                    continue;
                }
                _ => continue,
            };
            self.at += skip;
            let digits =
                self.rest().iter().take(most).take_while(|b| char::from(**b).is_digit(radix));
            let code = u32::from_str_radix(self.take(digits.count()), radix).ok();
            word.text.to_mut().extend(code.and_then(char::from_u32));
        }
    }
}
