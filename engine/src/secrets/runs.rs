//! Reads long runs of base64 a block at a time.

use crate::lanes::{
    self, BLOCK, Block, Matches, Select, Simd, SimdBase, SimdMask, between, is, places, widest,
};

/// How many characters in a row must look like encoded ASCII.
const PATTERN_LENGTH: usize = 12;

#[inline(always)]
fn alphanumeric<S: Simd>(bytes: Block<S>) -> Matches<S> {
    between(bytes | 0x20, b'a', b'z') | between(bytes, b'0', b'9')
}

/// The length of the base64, in either alphabet, that `text` starts with.
pub(super) fn length(text: &[u8]) -> usize {
    let mut start = 0;
    widest!(simd => loop {
        let bytes = lanes::load(simd, text, start);
        // One bit tells `+` from `/`.
        let base64 = alphanumeric(bytes) | is(bytes | 4, b'/') | is(bytes, b'-') | is(bytes, b'_');
        if let Some(end) = places(start, !base64.to_bitmask()).next() {
            return end;
        }
        start += BLOCK;
    })
}

/// Whether the first 96 bytes have six letters or digits in a row.
pub(super) fn has_long_part(text: &[u8]) -> bool {
    let all = widest!(simd => {
        u128::from(alphanumeric(lanes::load(simd, text, BLOCK)).to_bitmask() as u32) << BLOCK
            | u128::from(alphanumeric(lanes::load(simd, text, 0)).to_bitmask())
    });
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
    fn of<S: Simd>(simd: S, text: &[u8], start: usize) -> Self {
        let bytes = lanes::load(simd, text, start);
        // The symbols stand for 62 and 63, which fail all three tests alike.
        let mut value = Block::splat(simd, 63);
        for (first, last, its_value) in [(b'A', b'Z', 0), (b'a', b'z', 26), (b'0', b'9', 52)] {
            value = between(bytes, first, last).select(bytes - first + its_value, value);
        }
        Self {
            first: (between(value, 2, 3) | between(value, 8, 31)).to_bitmask(),
            second: is(value & 8, 0).to_bitmask(),
            third: is(value & 2, 0).to_bitmask(),
        }
    }
}

/// Visits each offset in the first `length` bytes of `text`, which are base64, where three groups
/// could encode ASCII. That tries all four alignments at once, without decoding.
pub(super) fn for_each_text_start(text: &[u8], length: usize, mut visit: impl FnMut(usize)) {
    let visit: &mut dyn FnMut(usize) = &mut visit;
    widest!(simd => find_text_starts(simd, text, length, visit));
}

#[inline(always)]
fn find_text_starts<S: Simd>(simd: S, text: &[u8], length: usize, visit: &mut dyn FnMut(usize)) {
    let starts = (length + 1).saturating_sub(PATTERN_LENGTH);
    if starts == 0 {
        return;
    }
    let mut here = Places::of(simd, text, 0);
    for start in (0..starts).step_by(BLOCK) {
        let next = if start + BLOCK < length {
            Places::of(simd, text, start + BLOCK)
        } else {
            Places::default()
        };
        let joined = |here: u64, next: u64| u128::from(next) << 64 | u128::from(here);
        let group = joined(here.first, next.first)
            & joined(here.second, next.second) >> 1
            & joined(here.third, next.third) >> 2;
        let found = (group & group >> 4 & group >> 8) as u64
            & u64::MAX >> BLOCK.saturating_sub(starts - start);
        here = next;
        places(start, found).for_each(&mut *visit);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{lanes::tests::at_every_width, secrets::is_base64};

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
            prop_assert_eq!(at_every_width(|| length(text)), run);
            let starts = at_every_width(|| {
                let mut starts = Vec::new();
                for_each_text_start(text, run, |at| starts.push(at));
                starts
            });
            let windows = text[..run].windows(PATTERN_LENGTH).enumerate();
            let expected = windows.filter(|(_, window)| window.chunks(4).all(could_be_text));
            prop_assert_eq!(starts, expected.map(|(at, _)| at).collect::<Vec<_>>());
        }
    }
}
