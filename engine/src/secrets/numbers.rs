//! Card numbers, IBANs and US social security numbers.

use super::{Kind, Scan};

/// Countries by the length of their IBANs.
const IBAN_COUNTRIES: &[(usize, &str)] = &[
    (15, "NO"),
    (16, "BE"),
    (18, "DK FI FK FO GL NL SD"),
    (19, "MK SI"),
    (20, "AT BA EE KZ LT LU MN XK"),
    (21, "CH HR LI LV"),
    (22, "BG BH CR DE GB GE IE ME RS VA"),
    (23, "AE GI IL IQ OM SO TL"),
    (24, "AD CZ ES MD PK RO SA SE SK TN VG"),
    (25, "LY PT ST"),
    (26, "IS TR"),
    (27, "BI DJ FR GR IT MC MR SM"),
    (28, "AL AZ BY CY DO GT HN HU LB NI PL SV"),
    (29, "BR EG PS QA UA"),
    (30, "JO KW MU YE"),
    (31, "MT SC"),
    (32, "LC"),
    (33, "RU"),
];

impl Scan<'_> {
    /// Looks at the digits that start at `at`.
    pub(super) fn number(&mut self, at: usize) {
        if self.byte_before(at).is_ascii_uppercase() {
            self.iban(at.wrapping_sub(2));
        } else if self.starts_word(at)
            && !continues(self.byte_before(at), self.byte(at.wrapping_sub(2)))
        {
            self.ssn(at);
            self.card(at);
        }
    }

    fn ends_number(&self, end: usize) -> bool {
        !self.byte(end).is_ascii_alphanumeric() && !continues(self.byte(end), self.byte(end + 1))
    }

    fn ssn(&mut self, at: usize) {
        let &[a, b, c, b'-', d, e, b'-', f, g, h, i, ..] = self.from(at) else { return };
        let is_issued =
            !matches!(&[a, b, c], b"000" | b"666") && &[d, e] != b"00" && &[f, g, h, i] != b"0000";
        if is_issued
            && [d, e, f, g, h, i].iter().all(u8::is_ascii_digit)
            && self.ends_number(at + 11)
        {
            self.report(Kind::Ssn, at..at + 11);
        }
    }

    fn card(&mut self, start: usize) {
        let group_end = |at: usize| self.forward(at, 20, |b| b.is_ascii_digit());
        let mut end = group_end(start);
        let separator = self.byte(end);
        let grouped = end - start == 4 && matches!(separator, b' ' | b'-');
        let mut longest = None;
        for _ in 0..5 {
            if end - start >= 13
                && self.ends_number(end)
                && is_card(self.slice(start..end), grouped)
            {
                longest = Some(end);
            }
            let next = group_end(end + 1);
            if !grouped || self.byte(end) != separator || !(3..=6).contains(&(next - end - 1)) {
                break;
            }
            end = next;
        }
        if let Some(end) = longest {
            self.report(Kind::Card, start..end);
        }
    }

    fn iban(&mut self, start: usize) {
        let &[first @ b'A'..=b'Z', second, ..] = self.from(start) else { return };
        if !self.starts_word(start) {
            return;
        }
        let lists =
            |codes: &str| codes.as_bytes().chunks(3).any(|code| code.starts_with(&[first, second]));
        let Some(&(length, _)) = IBAN_COUNTRIES.iter().find(|(_, codes)| lists(codes)) else {
            return;
        };
        let mut end = start;
        for index in 0..length {
            end += usize::from(index % 4 == 0 && self.byte(end) == b' ');
            if !matches!(self.byte(end), b'0'..=b'9' | b'A'..=b'Z') {
                return;
            }
            end += 1;
        }
        let rotated = self.slice(start + 4..end).iter().chain(self.slice(start..start + 4));
        let remainder = rotated
            .filter_map(|&b| char::from(b).to_digit(36))
            .fold(0, |rest, value| (rest * if value < 10 { 10 } else { 100 } + value) % 97);
        if remainder == 1 && !self.byte(end).is_ascii_alphanumeric() {
            self.report(Kind::Iban, start..end);
        }
    }
}

/// Whether the two bytes next to some digits make them part of a decimal, a UUID or the like.
fn continues(nearest: u8, beyond: u8) -> bool {
    matches!(nearest, b'.' | b'-') && beyond.is_ascii_digit()
}

fn is_card(text: &[u8], grouped: bool) -> bool {
    let digits = || text.iter().filter_map(|&b| char::from(b).to_digit(10));
    let issuer = digits().take(4).fold(0, |number, digit| number * 10 + digit);
    let is_issued = match (issuer, digits().count()) {
        (4000..=4999, 13 | 16) | (2221..=2720 | 5100..=5599 | 2200..=2204, 16) => true,
        (3400..=3499 | 3700..=3799, 15) | (3000..=3059 | 3600..=3699 | 3800..=3999, 14 | 16) => {
            true
        }
        (3528..=3589 | 6011 | 6200..=6299 | 6440..=6599, 16) => true,
        // Unbroken, 19 digits are far more often a 64-bit id.
        (4000..=4999 | 6011 | 6200..=6299, 19) => grouped,
        _ => false,
    };
    let weighted = |(place, digit): (usize, u32)| {
        if place % 2 == 0 { digit } else { digit * 2 % 10 + digit / 5 }
    };
    is_issued && digits().rev().enumerate().map(weighted).sum::<u32>() % 10 == 0
}
