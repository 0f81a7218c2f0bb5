//! How much of an answer repeats the words of what its run has read. It compares words and not
//! meanings: a paraphrase counts as ungrounded, and a false claim in the right words as grounded.

use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

const FEWEST_WORDS: usize = 3;
const COVERED_PERCENT: usize = 60;
const MAX_SOURCE_BYTES: usize = 256 << 10;
const MAX_WORDS: usize = 250_000;
const MAX_CLAIMS: usize = 1000;
const COMMON: [&str; 32] = [
    "the", "and", "for", "are", "was", "were", "that", "this", "with", "from", "has", "have",
    "had", "its", "but", "not", "you", "they", "their", "there", "been", "will", "would", "which",
    "into", "than", "then", "also", "can", "all", "our", "now",
];

#[derive(Default)]
pub struct Evidence {
    sources: Vec<HashSet<u64>>,
    words: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Grounding {
    pub claims: u64,
    pub grounded: u64,
}

impl Evidence {
    pub fn add(&mut self, source: &str) {
        if self.words < MAX_WORDS {
            let words = words(crate::text::prefix(source, MAX_SOURCE_BYTES));
            self.words += words.len();
            self.sources.push(words);
        }
    }

    /// A claim is a sentence. It is grounded if one source has most of its words.
    pub fn ground(&self, output: &Value) -> Grounding {
        let mut texts = Vec::new();
        gather(output, &mut texts);
        let lines = texts.into_iter().flat_map(|text| text.split(['\n', '!', '?', '。']));
        let claims = lines
            .flat_map(|line| line.split(". "))
            .map(words)
            .filter(|claim| claim.len() >= FEWEST_WORDS);
        claims.take(MAX_CLAIMS).fold(Grounding::default(), |so_far, claim| {
            let covers = |source: &HashSet<u64>| {
                100 * claim.intersection(source).count() >= COVERED_PERCENT * claim.len()
            };
            Grounding {
                claims: so_far.claims + 1,
                grounded: so_far.grounded + u64::from(self.sources.iter().any(covers)),
            }
        })
    }
}

fn gather<'a>(value: &'a Value, texts: &mut Vec<&'a str>) {
    match value {
        Value::String(text) => texts.push(text),
        Value::Array(items) => items.iter().for_each(|item| gather(item, texts)),
        Value::Object(members) => members.values().for_each(|member| gather(member, texts)),
        _ => {}
    }
}

fn words(text: &str) -> HashSet<u64> {
    let counts = |word: &&str| {
        (word.len() >= 3 || word.starts_with(|c: char| c.is_ascii_digit()))
            && !COMMON.contains(word)
    };
    text.to_lowercase()
        .split(|c: char| !c.is_alphanumeric())
        .filter(counts)
        .map(|word| xxh3_64(word.as_bytes()))
        .collect()
}

#[cfg(test)]
#[test]
fn a_claim_needs_one_source_with_most_of_its_words() {
    let mut evidence = Evidence::default();
    evidence.add("The LAUNCH moves to Friday, 14 March.");
    evidence.add("Budget: 40 euros");
    let output = serde_json::json!({"a": ["The launch is on Friday 14 March. Done. Launch budget Friday euros.\nPenguins approved every plan!"]});
    assert_eq!(evidence.ground(&output), Grounding { claims: 3, grounded: 1 });
}
