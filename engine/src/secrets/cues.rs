//! The pass over every byte: sorts 64 at a time into classes, and finds cues with bit operations.

use crate::lanes::{self, BLOCK, Simd, SimdMask, between, is, places, widest};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cue {
    /// The start of 15 or more bytes of base64, which every token's alphabet is part of. Paths
    /// and names are left out: under 64 bytes of short lower-case words.
    LongWord,
    /// The start of three digits, or of two after a capital letter, unless four letters or digits come first.
    Digits,
    /// One of `= : @ % B`, or the last two of a run of dashes before a letter or digit. Not a `B`
    /// that six letters or digits follow.
    Mark,
}

/// One bit for each byte of a block.
#[derive(Clone, Copy, Default)]
struct Classes {
    base64: u64,
    lower: u64,
    digit: u64,
    capital: u64,
    dash: u64,
    mark: u64,
}

impl Classes {
    #[inline(always)]
    fn at<S: Simd>(simd: S, text: &[u8], start: usize) -> Self {
        if start >= text.len() {
            return Self::default();
        }
        let bytes = lanes::load(simd, text, start);
        let (digit, capital) = (between(bytes, b'0', b'9'), between(bytes, b'A', b'Z'));
        let (lower, dash) = (between(bytes, b'a', b'z'), is(bytes, b'-'));
        let symbol = dash | is(bytes, b'_') | is(bytes, b'+') | is(bytes, b'/');
        let sign = is(bytes, b'=') | is(bytes, b':') | is(bytes, b'@') | is(bytes, b'%');
        Self {
            base64: (digit | capital | lower | symbol).to_bitmask(),
            lower: lower.to_bitmask(),
            digit: digit.to_bitmask(),
            capital: capital.to_bitmask(),
            dash: dash.to_bitmask(),
            mark: (sign | is(bytes, b'B')).to_bitmask(),
        }
    }
}

/// Cues of one sort come in order.
pub(super) fn for_each(text: &[u8], visit: &mut dyn FnMut(Cue, usize)) {
    widest!(simd => find(simd, text, visit));
}

#[inline(always)]
fn find<S: Simd>(simd: S, text: &[u8], visit: &mut dyn FnMut(Cue, usize)) {
    let (mut before, mut here) = (Classes::default(), Classes::at(simd, text, 0));
    for start in (0..text.len()).step_by(BLOCK) {
        let next = Classes::at(simd, text, start + BLOCK);
        let joined = |here: u64, next: u64| u128::from(next) << 64 | u128::from(here);
        let follows = |here: u64, before: u64| here << 1 | before >> 63;

        let base64 = joined(here.base64, next.base64);
        let long = [1, 2, 4, 7].iter().fold(base64, |run, shift| run & run >> shift) as u64;
        let mut long = long & !follows(here.base64, before.base64);

        let digit = joined(here.digit, next.digit);
        let mut digits = (digit & digit >> 1) as u64
            & ((digit >> 2) as u64 | follows(here.capital, before.capital))
            & !follows(here.digit, before.digit);

        let dash = joined(here.dash, next.dash);
        let mut marks = here.mark | (dash & dash >> 1 & (base64 & !dash) >> 2) as u64;

        // Without this, base64 has one of these cues every forty bytes.
        if digits | marks & here.capital != 0 {
            let plain = |classes: Classes| classes.digit | classes.capital | classes.lower;
            let run = |bits: u128, shifts: &[u32]| {
                shifts.iter().fold(bits, |run, shift| run & run >> shift)
            };
            digits &= !(run(joined(plain(before), plain(here)), &[1, 2]) >> 60) as u64;
            marks &= !(run(joined(plain(here), plain(next)), &[1, 2, 3]) as u64);
        }

        while long != 0 {
            let at = long.trailing_zeros();
            long &= long - 1;
            let from_here = |bits: u128| (bits >> at) as u64;
            let word = from_here(base64) & !from_here(base64).wrapping_add(1);
            let lower = from_here(joined(here.lower, next.lower)) & word;
            let unbroken = [1, 2, 4, 8].iter().fold(lower, |run, shift| run & run >> shift);
            let irregular = from_here(digit | joined(here.capital, next.capital)) & word;
            if irregular | unbroken != 0 || word == u64::MAX {
                visit(Cue::LongWord, start + at as usize);
            }
        }
        places(start, digits).for_each(|at| visit(Cue::Digits, at));
        places(start, marks).for_each(|at| visit(Cue::Mark, at));
        (before, here) = (here, next);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::secrets::is_base64;

    fn byte_by_byte(text: &[u8]) -> Vec<(Cue, usize)> {
        let mut cues = Vec::new();
        for at in 0..text.len() {
            let before = if at == 0 { 0 } else { text[at - 1] };
            let run =
                |within: fn(u8) -> bool| text[at..].iter().take_while(|&&b| within(b)).count();
            let word = &text[at..at + run(is_base64)];
            let is_name = word.len() < 64
                && word
                    .split(|b| b"_+/-".contains(b))
                    .all(|part| part.len() < 16 && part.iter().all(u8::is_ascii_lowercase));
            if word.len() >= 15 && !is_name && !is_base64(before) {
                cues.push((Cue::LongWord, at));
            }
            let is_deep = at >= 4 && text[at - 4..at].iter().all(u8::is_ascii_alphanumeric);
            let is_mark = b"=:@%B".contains(&text[at]) && run(|b| b.is_ascii_alphanumeric()) < 7;
            let needed = if before.is_ascii_uppercase() { 2 } else { 3 };
            if run(|b| b.is_ascii_digit()) >= needed && !before.is_ascii_digit() && !is_deep {
                cues.push((Cue::Digits, at));
            }
            if is_mark || (run(|b| b == b'-') == 2 && run(is_base64) > 2) {
                cues.push((Cue::Mark, at));
            }
        }
        cues
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn blocks_agree_with_a_plain_loop(text in "(([09azABZ_+/-]{0,20}|[az_]{10,70})[ =:@%é`{.\\[]){0,24}") {
            let mut cues = lanes::tests::at_every_width(|| {
                let mut cues = Vec::new();
                for_each(text.as_bytes(), &mut |cue, at| cues.push((cue, at)));
                cues
            });
            cues.sort_by_key(|&(cue, at)| (at, cue));
            prop_assert_eq!(cues, byte_by_byte(text.as_bytes()));
        }
    }
}
