//! Finds the few places in a text that deserve a closer look, 16 bytes at a time.

use wide::u8x16;

const BLOCK: usize = 64;
/// How many bytes in a row a test sees.
const SEEN: usize = 5;

#[inline(always)]
pub(crate) fn is(bytes: u8x16, byte: u8) -> u8x16 {
    bytes.simd_eq(u8x16::splat(byte))
}

#[inline(always)]
pub(crate) fn between(bytes: u8x16, low: u8, high: u8) -> u8x16 {
    let offset = bytes - u8x16::splat(low);
    offset.min(u8x16::splat(high - low)).simd_eq(offset)
}

/// Visits, in order, each offset where `test` holds for the bytes that start there. Past its end
/// the text reads as spaces.
#[inline(always)]
pub(crate) fn for_each(
    text: &[u8],
    test: impl Fn([u8x16; SEEN]) -> u8x16,
    mut visit: impl FnMut(usize),
) {
    let mut padded = [b' '; BLOCK + SEEN];
    for start in (0..text.len()).step_by(BLOCK) {
        let rest = text.get(start..).unwrap_or_default();
        let block = match rest.first_chunk() {
            Some(block) => block,
            None => {
                padded.fill(b' ');
                padded.split_at_mut(rest.len()).0.copy_from_slice(rest);
                &padded
            }
        };
        let load = |at: usize| {
            let lane = block.get(at..).and_then(<[u8]>::first_chunk);
            u8x16::from_array(lane.copied().unwrap_or_default())
        };
        let mut bits = 0;
        for at in [0, 16, 32, 48] {
            let seen = [load(at), load(at + 1), load(at + 2), load(at + 3), load(at + 4)];
            bits |= u64::from(test(seen).to_bitmask()) << at;
        }
        while bits != 0 {
            visit(start + bits.trailing_zeros() as usize);
            bits &= bits - 1;
        }
    }
}
