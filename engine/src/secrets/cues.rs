//! The pass over every byte: sorts 64 at a time into classes, and finds cues with bit operations.

use wide::u8x16;

use crate::lanes;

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
    fn of(block: &[u8; 64]) -> Self {
        let mut classes = Self::default();
        for (index, lane) in block.as_chunks::<16>().0.iter().enumerate() {
            let bytes = u8x16::from_array(*lane);
            let is = |byte: u8| lanes::is(bytes, byte);
            let between = |low: u8, high: u8| lanes::between(bytes, low, high);
            let bits = |matches: u8x16| u64::from(matches.to_bitmask()) << (16 * index);
            let (digit, capital, dash) = (between(b'0', b'9'), between(b'A', b'Z'), is(b'-'));
            let symbol = dash | is(b'_') | is(b'+') | is(b'/');
            let lower = between(b'a', b'z');
            classes.base64 |= bits(digit | capital | lower | symbol);
            classes.lower |= bits(lower);
            classes.digit |= bits(digit);
            classes.capital |= bits(capital);
            classes.dash |= bits(dash);
            classes.mark |= bits(is(b'=') | is(b':') | is(b'@') | is(b'%') | is(b'B'));
        }
        classes
    }

    #[inline(always)]
    fn at(text: &[u8], start: usize) -> Self {
        let rest = text.get(start..).unwrap_or_default();
        match rest.first_chunk() {
            Some(block) => Self::of(block),
            None if rest.is_empty() => Self::default(),
            None => {
                let mut block = [0; 64];
                block.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
                Self::of(&block)
            }
        }
    }
}

/// Cues of one sort come in order.
#[inline]
pub(super) fn for_each(text: &[u8], mut visit: impl FnMut(Cue, usize)) {
    let (mut before, mut here) = (Classes::default(), Classes::at(text, 0));
    for start in (0..text.len()).step_by(64) {
        let next = Classes::at(text, start + 64);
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
        for (cue, mut bits) in [(Cue::Digits, digits), (Cue::Mark, marks)] {
            while bits != 0 {
                visit(cue, start + bits.trailing_zeros() as usize);
                bits &= bits - 1;
            }
        }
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
            let mut cues = Vec::new();
            for_each(text.as_bytes(), |cue, at| cues.push((cue, at)));
            cues.sort_by_key(|&(cue, at)| (at, cue));
            prop_assert_eq!(cues, byte_by_byte(text.as_bytes()));
        }
    }
}
