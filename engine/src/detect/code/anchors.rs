//! The pass over every byte: finds the few places that deserve a closer look.

use super::calls::CALLS;
use crate::lanes::{self, BLOCK, SimdMask, is, places, widest};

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

pub(super) fn for_each(text: &[u8], visit: &mut dyn FnMut(Anchor, usize)) {
    // No anchor is the first byte, so each block has a byte before it.
    widest!(simd => for start in (1..text.len()).step_by(BLOCK) {
        let before = lanes::load(simd, text, start - 1);
        let here = lanes::load(simd, text, start);
        let commands = is(here, b'|')
            | is(before, b' ') & (is(here, b'-') | is(here, b'$'))
            | is(before, b'>') & is(here, b'&');
        for at in places(start, is(here, b'(').to_bitmask()) {
            let before = text.get(..at).unwrap_or_default();
            let before = before.strip_suffix(b" ").unwrap_or(before);
            if before.last_chunk().is_some_and(|ending| ENDINGS.get(slot(*ending)) == Some(&true)) {
                visit(Anchor::Call, at);
            }
        }
        for at in places(start, commands.to_bitmask()) {
            if text.split_at_checked(at).is_some_and(is_command) {
                visit(Anchor::Command, at);
            }
        }
    })
}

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
