//! JSON strings. Nearly all the bytes of a large message are in them, and source code has an
//! escape in every line, so they are read 64 bytes at a time with no branch for usual escapes.

use std::borrow::Cow;

use wide::u8x16;

use crate::lanes::is;

const BLOCK: usize = 64;

/// The index after the quote that closes the string whose contents start at `at`, or the index
/// of the first byte that may not be there.
#[inline]
pub(super) fn checked_end(bytes: &[u8], at: usize) -> Result<usize, usize> {
    short_end(bytes, at).map_or_else(|| long_end(bytes, at), Ok)
}

/// As [`checked_end`], for text that has been checked.
#[inline]
pub(super) fn end(bytes: &[u8], at: usize) -> Option<usize> {
    let closing =
        |block: Block| block.places(block.mask(|lane| is(lane, b'"')) & !block.escaped).next();
    short_end(bytes, at).or_else(|| Some(Blocks::new(bytes, at).find_map(closing)? + 1))
}

/// Most strings are keys and short values.
#[inline]
fn short_end(bytes: &[u8], at: usize) -> Option<usize> {
    if let Some(lane) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let lane = u8x16::from_array(*lane);
        let special = (is(lane, b'"') | is(lane, b'\\') | is_control(lane)).to_bitmask();
        let first = at + special.trailing_zeros() as usize;
        if special != 0 && bytes.get(first) == Some(&b'"') {
            return Some(first + 1);
        }
    }
    None
}

fn long_end(bytes: &[u8], at: usize) -> Result<usize, usize> {
    for block in Blocks::new(bytes, at) {
        // The zeros that pad the last block count as control characters, which ends the search.
        let stops = (block.mask(|lane| is(lane, b'"')) & !block.escaped) | block.mask(is_control);
        let before_stop = stops.wrapping_sub(1) & !stops;
        for escaped in block.places(block.unusual_escapes() & before_stop) {
            match bytes.get(escaped..).unwrap_or_default() {
                [b'/' | b'b' | b'f' | b'r', ..] => {}
                [b'u', digits @ ..] if code_unit(digits).is_some() => {}
                _ => return Err(escaped - 1),
            }
        }
        if let Some(stop) = block.places(stops).next() {
            return if bytes.get(stop) == Some(&b'"') { Ok(stop + 1) } else { Err(stop) };
        }
    }
    Err(bytes.len())
}

/// Gives what stands between a checked string's quotes in one spelling: that of
/// `JSON.stringify`, which most strings already have.
pub(super) fn normalize(inside: &str, mut write: impl FnMut(&[u8])) {
    let bytes = inside.as_bytes();
    let mut written = 0;
    if memchr::memchr(b'\\', bytes).is_some() {
        for escaped in Blocks::new(bytes, 0).flat_map(|block| block.places(block.unusual_escapes()))
        {
            // Not so for the second half of a surrogate pair.
            let Some(plain) = bytes.get(written..escaped - 1) else { continue };
            write(plain);
            let (meaning, length) = escape_at(bytes, escaped);
            match meaning {
                Ok(c) if c >= ' ' && c != '"' && c != '\\' => {
                    write(c.encode_utf8(&mut [0; 4]).as_bytes())
                }
                Ok(c) => {
                    let quoted = super::quote(c.encode_utf8(&mut [0; 4]));
                    write(quoted.as_bytes().get(1..quoted.len() - 1).unwrap_or_default());
                }
                Err(half_pair) => write(format!("\\u{half_pair:04x}").as_bytes()),
            }
            written = escaped + length;
        }
    }
    write(bytes.get(written..).unwrap_or_default());
}

#[inline]
pub(super) fn unescape(inside: &str) -> Cow<'_, str> {
    let plain = match inside.len() {
        ..16 => !inside.bytes().any(|b| b == b'\\'),
        _ => memchr::memchr(b'\\', inside.as_bytes()).is_none(),
    };
    if plain { Cow::Borrowed(inside) } else { Cow::Owned(undo_escapes(inside)) }
}

/// Copying a whole block and writing over its end is far quicker than a call to copy a few bytes.
fn undo_escapes(inside: &str) -> String {
    let bytes = inside.as_bytes();
    let mut text = vec![0; bytes.len()];
    // The end of the last escape, and how much shorter the escapes so far have become.
    let (mut next, mut saved) = (0, 0);
    for block in Blocks::new(bytes, 0) {
        let from = block.start.max(next);
        copy_block(bytes, from, &mut text, from - saved);
        for escaped in block.places(block.escaped) {
            // So it is for the second half of a surrogate pair.
            if escaped <= next {
                continue;
            }
            let (at, (meaning, length)) = (escaped - 1 - saved, escape_at(bytes, escaped));
            let meaning = meaning.unwrap_or(char::REPLACEMENT_CHARACTER);
            match text.get_mut(at) {
                Some(byte) if meaning.is_ascii() => *byte = meaning as u8,
                _ => copy_block(meaning.encode_utf8(&mut [0; 4]).as_bytes(), 0, &mut text, at),
            }
            next = escaped + length;
            saved = next - at - meaning.len_utf8();
            copy_block(bytes, next, &mut text, next - saved);
        }
    }
    text.truncate(bytes.len() - saved);
    simdutf8::basic::from_utf8(&text)
        .map_or_else(|_| String::from_utf8_lossy(&text).into_owned(), str::to_owned)
}

/// Or less, at the end of either.
#[inline(always)]
fn copy_block(source: &[u8], from: usize, target: &mut [u8], to: usize) {
    let (source, target) =
        (source.get(from..).unwrap_or_default(), target.get_mut(to..).unwrap_or_default());
    match (source.first_chunk::<BLOCK>(), target.first_chunk_mut()) {
        (Some(source), Some(target)) => *target = *source,
        _ => target.iter_mut().zip(source).for_each(|(to, from)| *to = *from),
    }
}

/// What the escape whose backslash is just before `at` stands for, a character or half a
/// surrogate pair, and its length from `at`.
#[inline(always)]
fn escape_at(bytes: &[u8], at: usize) -> (Result<char, u16>, usize) {
    #[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
    const MEANINGS: [u8; 256] = {
        let mut meanings = [0; 256];
        meanings[b'"' as usize] = b'"';
        meanings[b'/' as usize] = b'/';
        meanings[b'\\' as usize] = b'\\';
        meanings[b'b' as usize] = 0x08;
        meanings[b'f' as usize] = 0x0c;
        meanings[b'n' as usize] = b'\n';
        meanings[b'r' as usize] = b'\r';
        meanings[b't' as usize] = b'\t';
        meanings
    };
    match bytes.get(at..).unwrap_or_default() {
        [b'u', digits @ ..] => unicode_escape(digits),
        rest => {
            let meaning = rest.first().and_then(|&letter| MEANINGS.get(usize::from(letter)));
            (Ok(char::from(meaning.copied().unwrap_or_default())), 1)
        }
    }
}

fn unicode_escape(digits: &[u8]) -> (Result<char, u16>, usize) {
    let first = code_unit(digits).unwrap_or_default();
    let second = digits.get(4..).and_then(|next| code_unit(next.strip_prefix(b"\\u")?));
    match char::decode_utf16([Some(first), second].into_iter().flatten()).next() {
        Some(Ok(c)) => (Ok(c), 6 * c.len_utf16() - 1),
        _ => (Err(first), 5),
    }
}

fn code_unit(digits: &[u8]) -> Option<u16> {
    let next = |unit: u16, digit: &u8| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16);
    digits.first_chunk::<4>()?.iter().try_fold(0, next)
}

fn is_control(lane: u8x16) -> u8x16 {
    lane.min(u8x16::splat(0x1f)).simd_eq(lane)
}

/// In a mask, bit `n` stands for byte `start + n`.
#[derive(Clone, Copy)]
struct Block {
    start: usize,
    lanes: [u8x16; BLOCK / 16],
    /// The bytes that follow an escape's backslash.
    escaped: u64,
}

impl Block {
    #[inline(always)]
    fn mask(&self, test: impl Fn(u8x16) -> u8x16) -> u64 {
        let [a, b, c, d] = self.lanes;
        let bits = |lane: u8x16| u64::from(test(lane).to_bitmask());
        bits(a) | bits(b) << 16 | bits(c) << 32 | bits(d) << 48
    }

    #[inline(always)]
    fn unusual_escapes(&self) -> u64 {
        self.escaped
            & !self.mask(|lane| is(lane, b'n') | is(lane, b't') | is(lane, b'"') | is(lane, b'\\'))
    }

    #[inline(always)]
    fn places(&self, mut mask: u64) -> impl Iterator<Item = usize> + use<> {
        let start = self.start;
        std::iter::from_fn(move || {
            let place = (mask != 0).then(|| start + mask.trailing_zeros() as usize);
            mask &= mask.wrapping_sub(1);
            place
        })
    }
}

struct Blocks<'a> {
    bytes: &'a [u8],
    start: usize,
    /// 1 if the last block ended with an escape's backslash.
    carry: u64,
}

impl<'a> Blocks<'a> {
    fn new(bytes: &'a [u8], start: usize) -> Self {
        Self { bytes, start, carry: 0 }
    }
}

impl Iterator for Blocks<'_> {
    type Item = Block;

    #[inline(always)]
    fn next(&mut self) -> Option<Block> {
        let rest = self.bytes.get(self.start..).filter(|rest| !rest.is_empty())?;
        let mut padded = [0; BLOCK];
        let bytes = match rest.first_chunk() {
            Some(whole) => whole,
            None => {
                padded.get_mut(..rest.len())?.copy_from_slice(rest);
                &padded
            }
        };
        let [a, b, c, d] = *bytes.as_chunks().0.first_chunk()?;
        let lanes = [
            u8x16::from_array(a),
            u8x16::from_array(b),
            u8x16::from_array(c),
            u8x16::from_array(d),
        ];
        let mut block = Block { start: self.start, lanes, escaped: 0 };
        let mut openers = block.mask(|lane| is(lane, b'\\')) & !self.carry;
        if openers & openers << 1 != 0 {
            openers = without_escaped(openers);
        }
        block.escaped = openers << 1 | self.carry;
        (self.start, self.carry) = (self.start + BLOCK, openers >> 63);
        Some(block)
    }
}

/// In a run of backslashes every second one is itself escaped.
fn without_escaped(mut backslashes: u64) -> u64 {
    let mut openers = 0;
    while backslashes != 0 {
        let first = backslashes & backslashes.wrapping_neg();
        openers |= first;
        backslashes &= !(first | first << 1);
    }
    openers
}
