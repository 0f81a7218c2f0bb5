//! Reads long runs of base64 sixteen bytes at a time.

use wide::u8x16;

use crate::lanes::{between, is};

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

#[inline(always)]
fn base64(bytes: u8x16) -> u8x16 {
    // One bit tells `+` from `/`.
    alphanumeric(bytes) | is(bytes | u8x16::splat(4), b'/') | is(bytes, b'-') | is(bytes, b'_')
}

/// The length of the base64, in either alphabet, that `text` starts with.
pub(super) fn length(text: &[u8]) -> usize {
    let (lanes, _) = text.as_chunks::<16>();
    let at = 16
        * lanes
            .iter()
            .take_while(|&&bytes| base64(u8x16::from_array(bytes)).to_bitmask() == 0xffff)
            .count();
    at + base64(lane(text, at)).to_bitmask().trailing_ones() as usize
}

/// Whether the first 96 bytes have six letters or digits in a row.
pub(super) fn has_long_part(text: &[u8]) -> bool {
    let bits = |index: usize| u128::from(alphanumeric(lane(text, 16 * index)).to_bitmask());
    let all = (0..6).fold(0, |all, index| all | bits(index) << (16 * index));
    [1, 2, 2].iter().fold(all, |run, shift| run & run >> shift) != 0
}

/// For each of 64 characters, whether it could stand at that place of a group that encodes ASCII.
#[derive(Clone, Copy, Default)]
struct Places {
    first: u64,
    second: u64,
    third: u64,
}

impl Places {
    #[inline(always)]
    fn of(text: &[u8], start: usize, length: usize) -> Self {
        let mut places = Self::default();
        match text.get(start..length).and_then(<[u8]>::first_chunk::<64>) {
            Some(block) => {
                [0, 16, 32, 48].into_iter().for_each(|at| places.add(lane(block, at), at))
            }
            None => {
                (start..length).step_by(16).for_each(|at| places.add(lane(text, at), at - start))
            }
        }
        places
    }

    #[inline(always)]
    fn add(&mut self, bytes: u8x16, at: usize) {
        let (capital, lower) = (between(bytes, b'A', b'Z'), between(bytes, b'a', b'z'));
        let digit = between(bytes, b'0', b'9');
        let from = |first: u8, value: u8| u8x16::splat(value.wrapping_sub(first));
        let shift = capital & from(b'A', 0) | lower & from(b'a', 26) | digit & from(b'0', 52);
        // The symbols stand for 62 and 63, which fail all three tests alike.
        let value = (bytes + shift) | is(shift, 0);
        let bits = |matches: u8x16| u64::from(matches.to_bitmask()) << at;
        self.first |= bits(between(value, 2, 3) | between(value, 8, 31));
        self.second |= bits(is(value & u8x16::splat(8), 0));
        self.third |= bits(is(value & u8x16::splat(2), 0));
    }
}

/// Visits each offset in the first `length` bytes of `text`, which are base64, where three groups
/// could encode ASCII. That tries all four alignments at once, without decoding.
#[inline]
pub(super) fn for_each_text_start(text: &[u8], length: usize, mut visit: impl FnMut(usize)) {
    let starts = (length + 1).saturating_sub(PATTERN_LENGTH);
    if starts == 0 {
        return;
    }
    let mut here = Places::of(text, 0, length);
    for start in (0..starts).step_by(64) {
        let next = Places::of(text, start + 64, length);
        let joined = |here: u64, next: u64| u128::from(next) << 64 | u128::from(here);
        let group = joined(here.first, next.first)
            & joined(here.second, next.second) >> 1
            & joined(here.third, next.third) >> 2;
        let mut found = (group & group >> 4 & group >> 8) as u64
            & u64::MAX >> 64_usize.saturating_sub(starts - start);
        here = next;
        while found != 0 {
            visit(start + found.trailing_zeros() as usize);
            found &= found - 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::secrets::is_base64;

    fn could_be_text(group: &[u8]) -> bool {
        let alphabet = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
        let value = |at: usize| alphabet.iter().position(|&b| b == group[at]).unwrap_or(63);
        matches!(value(0), 2 | 3 | 8..32) && value(1) & 8 == 0 && value(2) & 2 == 0
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn lanes_agree_with_a_plain_loop(text in "(QUFB|Q{9}|[A-Za-z0-9+/_-]){0,80}[ -~]{0,20}") {
            let text = text.as_bytes();
            let run = text.iter().take_while(|&&b| is_base64(b)).count();
            prop_assert_eq!(length(text), run);
            let mut starts = Vec::new();
            for_each_text_start(text, run, |at| starts.push(at));
            let windows = text[..run].windows(PATTERN_LENGTH).enumerate();
            let expected = windows.filter(|(_, window)| window.chunks(4).all(could_be_text));
            prop_assert_eq!(starts, expected.map(|(at, _)| at).collect::<Vec<_>>());
        }
    }
}
