//! Inputs for property tests, here and in the proxy. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make a longer run.

use proptest::{
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed},
};

/// Property tests run the same cases every time.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A sample after a few cuts, repeats, changed bytes and insertions. `words` has a `|` between each two.
pub(crate) fn mutants(
    samples: impl Strategy<Value = String>,
    words: &'static str,
) -> impl Strategy<Value = Vec<u8>> {
    let edit = (
        0..8,
        any::<Index>(),
        0..40_usize,
        any::<u8>(),
        select(words.split('|').collect::<Vec<_>>()),
    );
    (samples, prop::collection::vec(edit, 1..5)).prop_map(|(sample, edits)| {
        let mut bytes = sample.into_bytes();
        for (kind, at, length, byte, word) in edits {
            let at = at.index(bytes.len() + 1);
            let span = at..bytes.len().min(at + length);
            let (replaced, by) = match kind {
                0 => (span, Vec::new()),
                1 => (at..at, bytes[span].to_vec()),
                2 => (at..span.end.min(at + 1), vec![byte]),
                3 => (span, word.into()),
                4 => (at..at, word.repeat(length).into()),
                _ => (at..at, word.into()),
            };
            bytes.splice(replaced, by);
        }
        bytes
    })
}

pub(crate) const JSON_WORDS: &str = r#""|\|\"|\\|\u0041|\ud83d|\ude00|\n|,|:|{|}|[|]|null|-0|1e9|.5| |é|😀|"id":7,|"ID":7,|"name":"x",|"method":"ping",|"result":{},"#;
