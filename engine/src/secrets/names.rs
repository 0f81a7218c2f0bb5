//! Names that say their value is a secret: JSON keys, variables, headers and flags.

use super::Kind;

/// Endings of a name, without case or separators. The first that fits decides.
const ENDINGS: &[(&str, Kind)] = &[
    ("password", Kind::Password),
    ("passwords", Kind::Password),
    ("passwd", Kind::Password),
    ("passphrase", Kind::Password),
    ("secretaccesskey", Kind::AwsSecretKey),
    ("awssecretkey", Kind::AwsSecretKey),
    ("privatekeyid", Kind::GcpServiceAccount),
    ("authorization", Kind::Authorization),
    ("token", Kind::Credential),
    ("secret", Kind::Credential),
    ("secrets", Kind::Credential),
    ("credential", Kind::Credential),
    ("credentials", Kind::Credential),
    ("cookie", Kind::Credential),
    ("cookies", Kind::Credential),
    ("connectionstring", Kind::Credential),
    ("apikey", Kind::Credential),
    ("apikeys", Kind::Credential),
    ("accesskey", Kind::Credential),
    ("accountkey", Kind::Credential),
    ("authkey", Kind::Credential),
    ("encryptionkey", Kind::Credential),
    ("masterkey", Kind::Credential),
    ("privatekey", Kind::Credential),
    ("secretkey", Kind::Credential),
    ("signingkey", Kind::Credential),
    ("subscriptionkey", Kind::Credential),
    ("cardnumber", Kind::Card),
];

/// Endings that count only as a word of their own: `db_pass`, but not `bypass`.
const LAST_WORDS: &[(&str, Kind)] = &[
    ("pass", Kind::Password),
    ("pwd", Kind::Password),
    ("auth", Kind::Credential),
    ("cvv", Kind::Card),
    ("cvc", Kind::Card),
    ("ssn", Kind::Ssn),
];

/// What stands before `token` when it is a cursor or a piece of text, and grants nothing.
const HARMLESS_TOKENS: &[&str] = &[
    "page",
    "pagination",
    "next",
    "prev",
    "previous",
    "continuation",
    "cursor",
    "progress",
    "sync",
    "resume",
    "cancellation",
    "idempotency",
    "max",
    "per",
    "start",
    "end",
    "stop",
    "bos",
    "eos",
    "pad",
    "unk",
    "sep",
    "cls",
    "mask",
];

/// The last three letters of every name above: two pick the entry, and the third a bit.
#[expect(clippy::indexing_slicing, reason = "evaluated while compiling")]
static LAST_LETTERS: [u32; 1024] = {
    let mut table = [0; 1024];
    let mut index = 0;
    while index < ENDINGS.len() + LAST_WORDS.len() {
        let (name, _) =
            if index < ENDINGS.len() { ENDINGS[index] } else { LAST_WORDS[index - ENDINGS.len()] };
        if let &[.., a, b, c] = name.as_bytes() {
            table[entry(a, b)] |= 1 << (c & 31);
            // A last word may have two letters, as in `private_key_id`.
            table[entry(b'_', b)] |= 1 << (c & 31);
            table[entry(b'-', b)] |= 1 << (c & 31);
        }
        index += 1;
    }
    table
};

/// The kind of secret that a value of this name holds, if any.
pub(crate) fn kind_named(name: &str) -> Option<Kind> {
    kind_of(name.as_bytes())
}

/// A quick test that turns most names away.
#[inline]
pub(super) fn may_end_name(text: &[u8]) -> bool {
    let &[.., a, b, c] = text else { return false };
    LAST_LETTERS.get(entry(a, b)).is_some_and(|bits| bits & 1 << (c & 31) != 0)
}

/// The low five bits of a letter are the same in either case.
const fn entry(a: u8, b: u8) -> usize {
    (a as usize & 31) << 5 | b as usize & 31
}

pub(super) fn kind_of(name: &[u8]) -> Option<Kind> {
    if !may_end_name(name) {
        return None;
    }
    let mut tail = [0; 20];
    let letters = name.iter().rev().take(32).filter(|b| b.is_ascii_alphanumeric());
    tail.iter_mut().rev().zip(letters).for_each(|(to, from)| *to = from.to_ascii_lowercase());

    if let Some(before) = tail.strip_suffix(b"token")
        && HARMLESS_TOKENS.iter().any(|word| ends_in_word(name, before, word, "token".len()))
    {
        return None;
    }
    let ending = ENDINGS.iter().find(|(ending, _)| ends_in(&tail, ending));
    let word = || LAST_WORDS.iter().find(|(word, _)| ends_in_word(name, &tail, word, 0));
    ending.or_else(word).map(|&(_, kind)| kind)
}

fn ends_in(tail: &[u8], ending: &str) -> bool {
    ending.len() <= tail.len() && ending.bytes().rev().zip(tail.iter().rev()).all(|(a, b)| a == *b)
}

/// Whether `tail` ends in `word`, and a word of `name` starts there. `after` letters follow it.
fn ends_in_word(name: &[u8], tail: &[u8], word: &str, after: usize) -> bool {
    let mut letters =
        name.iter().enumerate().rev().take(32).filter(|(_, b)| b.is_ascii_alphanumeric());
    ends_in(tail, word)
        && letters.nth(word.len() + after - 1).is_some_and(|(at, first)| {
            name.get(at.wrapping_sub(1)).is_none_or(|before| {
                !before.is_ascii_alphabetic()
                    || (before.is_ascii_lowercase() && first.is_ascii_uppercase())
            })
        })
}
