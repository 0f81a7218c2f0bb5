pub(crate) use crate::fuzzing::{JSON_WORDS, mutants, seeded};

/// `bytes` in pieces whose lengths come from `cuts`.
pub(crate) fn split<'a>(mut bytes: &'a [u8], cuts: &[u8]) -> Vec<&'a [u8]> {
    let mut pieces = Vec::new();
    for cut in cuts {
        let (piece, rest) = bytes.split_at(bytes.len().min(usize::from(cut % 9)));
        pieces.push(piece);
        bytes = rest;
    }
    pieces.push(bytes);
    pieces
}
