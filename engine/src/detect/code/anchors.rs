//! The pass over every byte: finds the few places that deserve a closer look.

use wide::u8x16;

use super::calls::CALLS;

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    /// A `(` after what may be one of [`CALLS`].
    Call,
    /// A place in what may be a dangerous shell command.
    Command,
}

const fn slot(ending: [u8; 4]) -> usize {
    (u32::from_le_bytes(ending).wrapping_mul(0x9E37_79B1) >> 20) as usize
}

/// Set for the last four bytes of each name, with a dot before those of three letters.
#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
static ENDINGS: [bool; 4096] = {
    let (mut table, mut calls) = ([false; 4096], CALLS);
    while let [(name, _), rest @ ..] = calls {
        match *name.as_bytes() {
            [.., a, b, c, d] => table[slot([a, b, c, d])] = true,
            [b, c, d] => table[slot([b'.', b, c, d])] = true,
            _ => {}
        }
        calls = rest;
    }
    table
};

/// A bit for each `(`, and one for each `|` and each of ` -`, ` $` and `>&`.
#[inline(always)]
fn marks(block: &[u8; 65]) -> (u64, u64) {
    let (mut calls, mut commands) = (0, 0);
    let [_, here @ ..] = block;
    let lanes = block.as_chunks::<16>().0.iter().zip(here.as_chunks::<16>().0);
    for (index, (before, here)) in lanes.enumerate() {
        let (before, here) = (u8x16::from_array(*before), u8x16::from_array(*here));
        let is = |bytes: u8x16, byte: u8| bytes.simd_eq(u8x16::splat(byte));
        let bits = |matches: u8x16| u64::from(matches.to_bitmask()) << (16 * index);
        calls |= bits(is(here, b'('));
        commands |= bits(
            is(here, b'|')
                | is(before, b' ') & (is(here, b'-') | is(here, b'$'))
                | is(before, b'>') & is(here, b'&'),
        );
    }
    (calls, commands)
}

#[inline]
pub(super) fn for_each(text: &[u8], mut visit: impl FnMut(Anchor, usize)) {
    // No anchor is the first byte, so each block can start with the byte before it.
    for start in (1..text.len()).step_by(64) {
        let rest = text.get(start - 1..).unwrap_or_default();
        let (mut calls, mut commands) = match (rest.first_chunk(), text.last_chunk()) {
            (Some(block), _) => marks(block),
            (None, Some(block)) => {
                let ((calls, commands), seen) = (marks(block), 65 - rest.len());
                (calls >> seen, commands >> seen)
            }
            (None, None) => {
                let mut block = [0; 65];
                block.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
                marks(&block)
            }
        };
        while calls != 0 {
            let at = start + calls.trailing_zeros() as usize;
            calls &= calls - 1;
            let before = text.get(..at).unwrap_or_default();
            let before = before.strip_suffix(b" ").unwrap_or(before);
            if before.last_chunk().is_some_and(|ending| ENDINGS.get(slot(*ending)) == Some(&true)) {
                visit(Anchor::Call, at);
            }
        }
        while commands != 0 {
            let at = start + commands.trailing_zeros() as usize;
            commands &= commands - 1;
            if text.split_at_checked(at).is_some_and(is_command) {
                visit(Anchor::Command, at);
            }
        }
    }
}

#[inline]
fn is_command((before, from): (&[u8], &[u8])) -> bool {
    match from {
        [b'|', b' ', next @ ..] | [b'|', next @ ..] => matches!(
            next,
            [b's', b'h', ..]
                | [b'b' | b'd', b'a', b's', b'h', ..]
                | [b'z', b's', b'h', ..]
                | [b's', b'u', b'd', b'o', ..]
                | [b'/', b'b', b'i', b'n', ..]
                | [b'p', b'y', b't', b'h', ..]
                | [b'i', b'e', b'x', ..]
                | [b'I', b'E', b'X', ..]
                | [b'n', b'c', b' ', ..]
                | [b':', b'&', ..]
        ),
        [b'$', ..] => {
            [&b"-Expression "[..], b"iex ", b"IEX "].iter().any(|name| before.ends_with(name))
        }
        [b'&', next @ ..] => next.trim_ascii_start().starts_with(b"/dev/"),
        _ => matches!(
            before,
            [.., b'r', b'm', _]
                | [.., b'n', b'c', _]
                | [.., b's', b'h', _]
                | [.., b'n', b'c', b'a', b't', _]
                | [.., b's', b'h', b'e', b'l', b'l', _]
        ),
    }
}
