//! Reads long runs of base64 sixteen bytes at a time.

use wide::u8x16;

use crate::detect::lanes::{between, is};

/// How many characters in a row must look like encoded ASCII.
const PATTERN_LENGTH: usize = 12;

/// Past its end the text reads as zeros.
#[inline(always)]
fn lane(text: &[u8], at: usize) -> u8x16 {
    let rest = text.get(at..).unwrap_or_default();
    u8x16::from_array(rest.first_chunk().copied().unwrap_or_else(|| {
        let mut lane = [0; 16];
        lane.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        lane
    }))
}

#[inline(always)]
fn alphanumeric(bytes: u8x16) -> u8x16 {
    between(bytes | u8x16::splat(0x20), b'a', b'z') | between(bytes, b'0', b'9')
}

/// The length of the base64, in either alphabet, that `text` starts with.
pub(super) fn length(text: &[u8]) -> usize {
    let mut at = 0;
    loop {
        let bytes = lane(text, at);
        let symbol = is(bytes, b'+') | is(bytes, b'/') | is(bytes, b'-') | is(bytes, b'_');
        let bits = (alphanumeric(bytes) | symbol).to_bitmask();
        if bits != 0xffff {
            return at + bits.trailing_ones() as usize;
        }
        at += 16;
    }
}

/// Whether the first 96 bytes have six letters or digits in a row.
pub(super) fn has_long_part(text: &[u8]) -> bool {
    let bits = |index: usize| u128::from(alphanumeric(lane(text, 16 * index)).to_bitmask());
    let all = (0..6).fold(0, |all, index| all | bits(index) << (16 * index));
    [1, 2, 2].iter().fold(all, |run, shift| run & run >> shift) != 0
}

/// Visits each offset in the first `length` bytes of `text`, which are base64, where three groups
/// could encode ASCII. That tries all four alignments at once, without decoding.
#[inline]
pub(super) fn for_each_text_start(text: &[u8], length: usize, mut visit: impl FnMut(usize)) {
    let starts = (length + 1).saturating_sub(PATTERN_LENGTH);
    for start in (0..starts).step_by(48) {
        let [mut first, mut second, mut third] = [0; 3];
        for at in (0..64).step_by(16).take_while(|at| start + at < length) {
            let bytes = lane(text, start + at);
            let (capital, lower) = (between(bytes, b'A', b'Z'), between(bytes, b'a', b'z'));
            let from = |first: u8, value: u8| bytes + u8x16::splat(value.wrapping_sub(first));
            let digit = between(bytes, b'0', b'9');
            // The symbols stand for 62 and 63, which fail all three tests alike.
            let value = capital & from(b'A', 0)
                | lower & from(b'a', 26)
                | digit & from(b'0', 52)
                | !(capital | lower | digit);
            let bits = |matches: u8x16| u64::from(matches.to_bitmask()) << at;
            first |= bits(between(value, 2, 3) | between(value, 8, 31));
            second |= bits(is(value & u8x16::splat(8), 0));
            third |= bits(is(value & u8x16::splat(2), 0));
        }
        let group = first & second >> 1 & third >> 2;
        let mut found = group & group >> 4 & group >> 8 & ((1 << (starts - start).min(48)) - 1);
        while found != 0 {
            visit(start + found.trailing_zeros() as usize);
            found &= found - 1;
        }
    }
}
