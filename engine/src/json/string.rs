//! JSON strings. Nearly all the bytes of a large message are in them, and source code has an
//! escape in every line, so they are read 64 bytes at a time with no branch for usual escapes.

use std::{borrow::Cow, ops::Range};

use crate::lanes::{
    self, BLOCK, Block, Matches, Select, Simd, SimdBase, SimdMask, is, places, widest,
};

/// Text is unescaped in pieces that stay in the processor's cache.
const PIECE: usize = 2048;

/// The index after the quote that closes the string whose contents start at `at`, or the index
/// of the first byte that may not be there.
#[inline]
pub(super) fn checked_end(bytes: &[u8], at: usize) -> Result<usize, usize> {
    short_end(bytes, at).map_or_else(|| long_checked_end(bytes, at), Ok)
}

/// As [`checked_end`], for text that has been checked.
#[inline]
pub(super) fn end(bytes: &[u8], at: usize) -> Option<usize> {
    short_end(bytes, at).or_else(|| long_end(bytes, at))
}

/// Only for a short string with no escapes. Most are such, and are not worth the choice of vectors.
#[inline]
pub(super) fn short_end(bytes: &[u8], at: usize) -> Option<usize> {
    const ONES: u128 = u128::MAX / 0xff;
    let word = u128::from_le_bytes(*bytes.get(at..)?.first_chunk()?);
    // Exact up to the first byte for which it holds.
    let below = |word: u128, limit: u128| word.wrapping_sub(ONES * limit) & !word & ONES << 7;
    let is = |byte: u8| below(word ^ (ONES * u128::from(byte)), 1);
    let special = is(b'"') | is(b'\\') | below(word, 0x20);
    let first = at + special.trailing_zeros() as usize / 8;
    (special != 0 && bytes.get(first) == Some(&b'"')).then_some(first + 1)
}

fn long_end(bytes: &[u8], at: usize) -> Option<usize> {
    widest!(simd => {
        let mut escapes = Escapes::default();
        for start in (at..bytes.len()).step_by(BLOCK) {
            let block = lanes::load(simd, bytes, start);
            let quotes = is(block, b'"').to_bitmask() & !escapes.letters_in(block);
            if let Some(quote) = places(start, quotes).next() {
                return Some(quote + 1);
            }
        }
        None
    })
}

pub(super) fn long_checked_end(bytes: &[u8], at: usize) -> Result<usize, usize> {
    widest!(simd => {
        let mut escapes = Escapes::default();
        for start in (at..bytes.len()).step_by(BLOCK) {
            // The zeros that pad the last block count as control characters, which ends the search.
            let block = lanes::load(simd, bytes, start);
            let letters = escapes.letters_in(block);
            let stops = is(block, b'"').to_bitmask() & !letters | block.simd_lt(0x20).to_bitmask();
            let before_stop = stops.wrapping_sub(1) & !stops;
            for letter in places(start, letters & !is_usual(block).to_bitmask() & before_stop) {
                match bytes.get(letter..).unwrap_or_default() {
                    [b'/' | b'b' | b'f', ..] => {}
                    [b'u', digits @ ..] if code_unit(digits).is_some() => {}
                    _ => return Err(letter - 1),
                }
            }
            if let Some(stop) = places(start, stops).next() {
                return if bytes.get(stop) == Some(&b'"') { Ok(stop + 1) } else { Err(stop) };
            }
        }
        Err(bytes.len())
    })
}

/// Visits the letter of each escape that `JSON.stringify` might spell in another way.
fn for_each_unusual_escape(bytes: &[u8], visit: &mut dyn FnMut(usize)) {
    widest!(simd => {
        let mut escapes = Escapes::default();
        for start in (0..bytes.len()).step_by(BLOCK) {
            let block = lanes::load(simd, bytes, start);
            for letter in places(start, escapes.letters_in(block) & !is_usual(block).to_bitmask()) {
                visit(letter);
            }
        }
    })
}

/// Gives what stands between a checked string's quotes in one spelling: that of
/// `JSON.stringify`, which most strings already have.
pub(super) fn normalize(inside: &str, mut write: impl FnMut(&[u8])) {
    let bytes = inside.as_bytes();
    let mut written = 0;
    if memchr::memchr(b'\\', bytes).is_some() {
        for_each_unusual_escape(bytes, &mut |escaped| {
            // Not so for the second half of a surrogate pair.
            let Some(plain) = bytes.get(written..escaped - 1) else { return };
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
        });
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

fn undo_escapes(inside: &str) -> String {
    let (mut text, mut at) = (String::with_capacity(inside.len()), 0);
    // A whole block is stored each time, and the next is written over its end.
    let mut piece = [0; PIECE + BLOCK];
    while at < inside.len() {
        let (end, mut length) = (inside.floor_char_boundary(at + PIECE), 0);
        let bytes = inside.as_bytes();
        widest!(simd => while let Some(rest @ [_, ..]) = bytes.get(at..end) {
            let (plain, kept, taken) = undo_usual_escapes(simd, rest);
            if let Some(room) = piece.get_mut(length..).and_then(<[u8]>::first_chunk_mut) {
                plain.store_array(room);
            }
            (length, at) = (length + kept, at + taken);
            if taken < rest.len().min(BLOCK) {
                (length, at) = undo_one_by_one(bytes, at..end, &mut piece, length);
            }
        });
        let piece = piece.get(..length).unwrap_or_default();
        match simdutf8::basic::from_utf8(piece) {
            Ok(piece) => text.push_str(piece),
            Err(_) => text.push_str(&String::from_utf8_lossy(piece)),
        }
    }
    text
}

/// Reads a block, up to an escape that is unusual or cut off. Returns its text, the length of
/// that, and how much was read.
#[inline(always)]
fn undo_usual_escapes<S: Simd>(simd: S, rest: &[u8]) -> (Block<S>, usize, usize) {
    // No escape has a zero for its letter.
    let block = lanes::load(simd, rest, 0);
    let openers = without_escaped(is(block, b'\\').to_bitmask());
    let stops = openers & !(is_usual(block).to_bitmask() >> 1);
    let (mut plain, letters) = (block, Matches::from_bitmask(simd, openers << 1));
    for (letter, meaning) in [(b'n', b'\n'), (b't', b'\t'), (b'r', b'\r')] {
        plain = (letters & is(block, letter)).select(Block::splat(simd, meaning), plain);
    }
    let plain = plain.compress(Matches::from_bitmask(simd, !openers));
    // A branch, so that the next block's address does not wait for this one's bytes.
    if stops == 0 && rest.len() >= BLOCK {
        return (plain, openers.count_zeros() as usize, BLOCK);
    }
    let taken = rest.len().min(stops.trailing_zeros() as usize);
    (plain, taken - (openers & !(u64::MAX << taken)).count_ones() as usize, taken)
}

/// Undoes the escapes that follow each other from the start of `place`. Returns the piece's new
/// length, and where they end.
fn undo_one_by_one(
    bytes: &[u8],
    mut place: Range<usize>,
    piece: &mut [u8],
    mut length: usize,
) -> (usize, usize) {
    while let Some([b'\\', ..]) = bytes.get(place.clone()) {
        let (meaning, read) = escape_at(bytes, place.start + 1);
        let meaning = meaning.unwrap_or(char::REPLACEMENT_CHARACTER);
        if let Some(room) = piece.get_mut(length..length + 4) {
            length += meaning.encode_utf8(room).len();
        }
        place.start += 1 + read;
    }
    (length, place.start)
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

/// The letters of the escapes that have one spelling, and are in every line of code.
#[inline(always)]
fn is_usual<S: Simd>(block: Block<S>) -> Matches<S> {
    is(block, b'n') | is(block, b't') | is(block, b'r') | is(block, b'"') | is(block, b'\\')
}

/// Follows escapes from one block to the next.
#[derive(Default)]
struct Escapes {
    /// 1 if the last block ended with an escape's backslash.
    carry: u64,
}

impl Escapes {
    /// The bytes that follow an escape's backslash.
    #[inline(always)]
    fn letters_in<S: Simd>(&mut self, block: Block<S>) -> u64 {
        let openers = without_escaped(is(block, b'\\').to_bitmask() & !self.carry);
        openers << 1 | std::mem::replace(&mut self.carry, openers >> 63)
    }
}

/// In a run of backslashes every second one is itself escaped.
#[inline(always)]
fn without_escaped(backslashes: u64) -> u64 {
    const EVEN: u64 = u64::MAX / 3;
    let starts = backslashes & !(backslashes << 1);
    // Adding its lowest bit clears a run, which leaves those that start at an odd place.
    let odd_runs = backslashes.wrapping_add(starts & EVEN);
    backslashes & (odd_runs ^ EVEN)
}
