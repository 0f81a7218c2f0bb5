//! JSON strings. Nearly all the bytes of a large message are in them, so they are searched a
//! word at a time.

use std::borrow::Cow;

/// The index after the quote that closes the string whose contents start at `at`, or the index
/// of the first byte that may not be there.
pub(super) fn checked_end(bytes: &[u8], mut at: usize) -> Result<usize, usize> {
    loop {
        at += plain_run(bytes.get(at..).unwrap_or_default());
        at += match bytes.get(at..).unwrap_or_default() {
            [b'"', ..] => return Ok(at + 1),
            [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
            [b'\\', b'u', digits @ ..] if code_unit(digits).is_some() => 6,
            _ => return Err(at),
        };
    }
}

/// As [`checked_end`], for text that has been checked.
pub(super) fn end(bytes: &[u8], mut at: usize) -> usize {
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr(b'"', rest)) {
        let before = bytes.get(at..at + found).unwrap_or_default();
        at += found + 1;
        if before.iter().rev().take_while(|&&b| b == b'\\').count() % 2 == 0 {
            return at;
        }
    }
    bytes.len()
}

/// How many bytes come before the first quote, backslash or control character.
fn plain_run(bytes: &[u8]) -> usize {
    const WORDS_BEFORE_BLOCKS: usize = 128;
    let special = |b: u8| (b == b'"') | (b == b'\\') | (b < 0x20);
    let mut run = 0;
    while let Some(word) = bytes.get(run..).and_then(<[u8]>::first_chunk) {
        let marks = special_marks(u64::from_le_bytes(*word));
        if marks != 0 {
            return run + marks.trailing_zeros() as usize / 8;
        }
        run += 8;
        if run == WORDS_BEFORE_BLOCKS {
            // A fold with no early exit is what the compiler turns into vector instructions.
            let blocks = bytes.get(run..).unwrap_or_default().as_chunks::<64>().0.iter();
            let plain = |block: &&[u8; 64]| !block.iter().fold(false, |any, &b| any | special(b));
            run += 64 * blocks.take_while(plain).count();
        }
    }
    run + bytes.iter().skip(run).take_while(|&&b| !special(b)).count()
}

/// Sets the top bit of the first special byte; bits above that one mean nothing.
fn special_marks(word: u64) -> u64 {
    const ONES: u64 = u64::MAX / 255;
    let below = |word: u64, bound: u64| word.wrapping_sub(ONES * bound) & !word;
    let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    (below(word, 0x20) | equal(b'"') | equal(b'\\')) & (ONES << 7)
}

fn code_unit(digits: &[u8]) -> Option<u16> {
    let next = |unit: u16, digit: &u8| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16);
    digits.first_chunk::<4>()?.iter().try_fold(0, next)
}

pub(super) enum Piece<'a> {
    Plain(&'a str),
    Escaped(char),
    HalfPair(u16),
}

/// Walks what stands between a checked string's quotes.
pub(super) fn for_each_piece<'a>(mut rest: &'a str, mut visit: impl FnMut(Piece<'a>)) {
    while let Some((plain, escape)) = rest.split_at_checked(plain_run(rest.as_bytes())) {
        visit(Piece::Plain(plain));
        let (piece, length) = match escape.as_bytes() {
            [_, b'u', digits @ ..] => unicode_escape(digits),
            [_, b'b', ..] => (Piece::Escaped('\u{8}'), 2),
            [_, b'f', ..] => (Piece::Escaped('\u{c}'), 2),
            [_, b'n', ..] => (Piece::Escaped('\n'), 2),
            [_, b'r', ..] => (Piece::Escaped('\r'), 2),
            [_, b't', ..] => (Piece::Escaped('\t'), 2),
            [_, itself, ..] => (Piece::Escaped(char::from(*itself)), 2),
            _ => return,
        };
        visit(piece);
        rest = escape.get(length..).unwrap_or_default();
    }
}

fn unicode_escape(digits: &[u8]) -> (Piece<'static>, usize) {
    let first = code_unit(digits).unwrap_or_default();
    let second = digits.get(4..).and_then(|next| code_unit(next.strip_prefix(b"\\u")?));
    match char::decode_utf16([Some(first), second].into_iter().flatten()).next() {
        Some(Ok(c)) => (Piece::Escaped(c), 6 * c.len_utf16()),
        _ => (Piece::HalfPair(first), 6),
    }
}

pub(super) fn unescape(inside: &str) -> Cow<'_, str> {
    if plain_run(inside.as_bytes()) == inside.len() {
        return Cow::Borrowed(inside);
    }
    let mut text = String::with_capacity(inside.len());
    for_each_piece(inside, |piece| match piece {
        Piece::Plain(plain) => text.push_str(plain),
        Piece::Escaped(c) => text.push(c),
        Piece::HalfPair(_) => text.push(char::REPLACEMENT_CHARACTER),
    });
    Cow::Owned(text)
}
