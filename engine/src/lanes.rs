//! Reading text 64 bytes at a time, with the widest vectors that the processor has.
//!
//! Whatever touches a [`Block`] must be inlined into [`widest!`], or it is compiled for the oldest
//! processor. What it finds goes to a function that is not, which is then compiled once.

pub(crate) use fearless_simd::prelude::*;
use fearless_simd::{Level, mask8x64, u8x64};

pub(crate) const BLOCK: usize = 64;
/// How many bytes in a row a test sees.
const SEEN: usize = 5;

pub(crate) type Block<S> = u8x64<S>;
/// As a bitmask, bit `n` stands for byte `n`.
pub(crate) type Matches<S> = mask8x64<S>;

macro_rules! widest {
    ($simd:ident => $work:expr) => {
        fearless_simd::dispatch!($crate::lanes::level(), $simd => $work)
    };
}
pub(crate) use widest;

#[inline]
pub(crate) fn level() -> Level {
    #[cfg(test)]
    if let Some(level) = tests::CHOSEN.get() {
        return level;
    }
    Level::new()
}

/// Past its end the text reads as zeros.
#[inline(always)]
pub(crate) fn load<S: Simd>(simd: S, text: &[u8], at: usize) -> Block<S> {
    let rest = text.get(at..).unwrap_or_default();
    match rest.first_chunk() {
        Some(block) => Block::load_array_ref(simd, block),
        None => Block::load_array(simd, padded(rest, 0)),
    }
}

#[inline]
fn padded<const N: usize>(rest: &[u8], padding: u8) -> [u8; N] {
    let mut block = [padding; N];
    block.split_at_mut(rest.len().min(N)).0.copy_from_slice(rest.get(..N).unwrap_or(rest));
    block
}

#[inline(always)]
pub(crate) fn is<S: Simd>(bytes: Block<S>, byte: u8) -> Matches<S> {
    bytes.simd_eq(byte)
}

#[inline(always)]
pub(crate) fn between<S: Simd>(bytes: Block<S>, low: u8, high: u8) -> Matches<S> {
    (bytes - low).simd_le(high - low)
}

/// The offsets that the bits of a block at `start` stand for.
#[inline(always)]
pub(crate) fn places(start: usize, mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let place = (bits != 0).then(|| start + bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        place
    })
}

/// Visits, in order, each offset where `test` holds for the bytes that start there. Past its end
/// the text reads as spaces.
#[inline(always)]
pub(crate) fn for_each<S: Simd>(
    simd: S,
    text: &[u8],
    test: impl Fn([Block<S>; SEEN]) -> Matches<S>,
    visit: &mut dyn FnMut(usize),
) {
    for start in (0..text.len()).step_by(BLOCK) {
        let rest = text.get(start..).unwrap_or_default();
        let bytes: &[u8; BLOCK + SEEN] = match rest.first_chunk() {
            Some(bytes) => bytes,
            None => &padded(rest, b' '),
        };
        let seen = [
            load(simd, bytes, 0),
            load(simd, bytes, 1),
            load(simd, bytes, 2),
            load(simd, bytes, 3),
            load(simd, bytes, 4),
        ];
        for at in places(start, test(seen).to_bitmask()) {
            visit(at);
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::cell::Cell;

    use proptest::prelude::*;

    use super::*;

    thread_local! {
        pub(super) static CHOSEN: Cell<Option<Level>> = const { Cell::new(None) };
    }

    /// What `work` gives, which must be the same with each kind of vectors that this processor has.
    pub(crate) fn at_every_width<T: PartialEq + std::fmt::Debug>(work: impl Fn() -> T) -> T {
        let (expected, best) = (work(), Level::new());
        #[cfg(target_arch = "x86_64")]
        let levels = [best.as_avx2().map(Level::Avx2), best.as_sse4_2().map(Level::Sse4_2)];
        #[cfg(not(target_arch = "x86_64"))]
        let levels = [Some(best)];
        for level in levels.into_iter().flatten().chain([Level::baseline()]) {
            CHOSEN.set(Some(level));
            let found = work();
            CHOSEN.set(None);
            assert_eq!(found, expected, "with {level:?}");
        }
        expected
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn blocks_agree_with_a_plain_loop(text in "[ac é]{0,200}") {
            let found = at_every_width(|| {
                let mut found = Vec::new();
                widest!(simd => for_each(simd, text.as_bytes(), |[a, .., e]| between(a, b'a', b'b') & is(e, b' '), &mut |at| found.push(at)));
                found
            });
            let padded = format!("{text}    ");
            let windows = padded.as_bytes().windows(SEEN).enumerate();
            let expected = windows.filter(|(_, seen)| matches!(seen, [b'a', .., b' ']));
            prop_assert_eq!(found, expected.map(|(at, _)| at).collect::<Vec<_>>());
        }
    }
}
