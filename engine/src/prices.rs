//! What models cost.

use std::{collections::BTreeMap, num::NonZeroU64, sync::LazyLock};

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::{
    CENT, Usage,
    document::{At, Document, Problem, check_version},
};

const DEAREST: f64 = 1e6;

static BUILT_IN: LazyLock<Prices> = LazyLock::new(|| {
    Prices::read(&Document::decode(include_bytes!("../prices.yaml"))).unwrap_or_default()
});

/// A user's prices, which come before the built-in ones.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prices {
    version: Option<At<u32>>,
    models: BTreeMap<String, At<Price>>,
}

/// US dollars for a million tokens. Cached tokens cost as others do, unless they have a price.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Price {
    input: f64,
    output: f64,
    cache_read: Option<f64>,
    cache_write: Option<f64>,
    /// For a cache that lasts an hour or longer.
    cache_write_1h: Option<f64>,
    long_prompt: Option<LongPrompt>,
    /// The most that the model can write in one answer.
    pub max_output_tokens: Option<NonZeroU64>,
}

/// Factors on a whole call whose input has over `above` tokens.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct LongPrompt {
    above: u64,
    input: f64,
    output: f64,
}

/// One call's tokens. No token is in two of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    pub input: u64,
    pub cache_read: u64,
    pub cache_write: u64,
    pub cache_write_1h: u64,
    pub output: u64,
}

impl Prices {
    pub fn read(document: &Document) -> Result<Self, Problem> {
        let prices: Self = document.parse()?;
        check_version(prices.version.as_ref())?;
        let is_sane = |price: &Price| {
            [price.rates(0), price.rates(u64::MAX)]
                .as_flattened()
                .iter()
                .all(|rate| (0.0..=DEAREST).contains(rate))
        };
        match prices.models.values().find(|price| !is_sane(price)) {
            Some(price) => Err(price
                .error("this price is out of range")
                .help("write US dollars for a million tokens, from 0 up")),
            None => Ok(prices),
        }
    }

    pub fn of(&self, model: &str) -> Option<Price> {
        self.own(model).or_else(|| BUILT_IN.own(model))
    }

    /// By the name, by the name without its vendor and date, and then by the longest glob.
    fn own(&self, model: &str) -> Option<Price> {
        let bare = model.rsplit('/').next().unwrap_or(model);
        // OpenRouter writes Anthropic's versions with a dot.
        let dashed = bare.replace('.', "-");
        let named = [model, bare, undated(model), undated(bare), &dashed]
            .into_iter()
            .find_map(|name| self.models.get(name));
        let globbed = || {
            let matching = self
                .models
                .iter()
                .filter(|(glob, _)| glob.contains('*') && WildMatch::new(glob).matches(model));
            matching.max_by_key(|(glob, _)| glob.len()).map(|(_, price)| price)
        };
        named.or_else(globbed).map(|price| price.value)
    }
}

fn undated(model: &str) -> &str {
    let without = |shape: &str| {
        let (name, end) = model.split_at_checked(model.len().checked_sub(shape.len())?)?;
        end.bytes()
            .zip(shape.bytes())
            .all(|(byte, wanted)| byte == wanted || (wanted == b'#' && byte.is_ascii_digit()))
            .then_some(name)
    };
    ["-20######", "-20##-##-##", "-latest"].into_iter().find_map(without).unwrap_or(model)
}

impl Price {
    /// In the order of [`Tokens`].
    fn rates(&self, input_tokens: u64) -> [f64; 5] {
        let write = self.cache_write.unwrap_or(self.input);
        let (on_input, on_output) = self
            .long_prompt
            .filter(|long| input_tokens > long.above)
            .map_or((1.0, 1.0), |long| (long.input, long.output));
        let [plain, read, write, long_write] = [
            self.input,
            self.cache_read.unwrap_or(self.input),
            write,
            self.cache_write_1h.unwrap_or(write),
        ]
        .map(|rate| rate * on_input);
        [plain, read, write, long_write, self.output * on_output]
    }
}

impl Tokens {
    pub fn plus(self, more: Self) -> Self {
        Self {
            input: self.input.saturating_add(more.input),
            cache_read: self.cache_read.saturating_add(more.cache_read),
            cache_write: self.cache_write.saturating_add(more.cache_write),
            cache_write_1h: self.cache_write_1h.saturating_add(more.cache_write_1h),
            output: self.output.saturating_add(more.output),
        }
    }

    pub fn all_input(&self) -> u64 {
        [self.cache_read, self.cache_write, self.cache_write_1h]
            .into_iter()
            .fold(self.input, u64::saturating_add)
    }

    pub fn usage(&self, price: Option<Price>) -> Usage {
        let counts =
            [self.input, self.cache_read, self.cache_write, self.cache_write_1h, self.output];
        // Whole billionths of a cent a token, so that the sum is exact before it is rounded up.
        let each = |dollars: f64| (dollars * (CENT / 10) as f64).round() as u128;
        let sum: u128 = price
            .unwrap_or_default()
            .rates(self.all_input())
            .into_iter()
            .zip(counts)
            .map(|(rate, count)| each(rate) * u128::from(count))
            .sum();
        Usage {
            tool_calls: 0,
            cost: sum.div_ceil(1000).try_into().unwrap_or(u64::MAX),
            input_tokens: self.all_input(),
            output_tokens: self.output,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cents(prices: &Prices, model: &str, tokens: Tokens) -> Option<f64> {
        Some(tokens.usage(Some(prices.of(model)?)).cost as f64 / CENT as f64)
    }

    #[test]
    fn names_find_their_price_and_no_neighbours() {
        let million = Tokens { input: 1_000_000, ..Tokens::default() };
        for (model, expected) in [
            ("claude-sonnet-4-20250514", Some(300.0)),
            ("claude-opus-4-20250514", Some(1500.0)),
            ("claude-opus-4-5-20251101", Some(500.0)),
            ("openai/gpt-4o-2024-08-06", Some(250.0)),
            ("gpt-4o-2024-05-13", Some(500.0)),
            ("gpt-4o-mini", Some(15.0)),
            ("gpt-4o-audio-preview", None),
            ("gpt-5-pro", None),
            ("anthropic/claude-sonnet-4.6", Some(300.0)),
            ("gpt-6.2-sol", Some(400.0)),
            ("gpt-4o@priority", None),
        ] {
            assert_eq!(cents(&Prices::default(), model, million), expected, "{model}");
        }
    }

    #[test]
    fn cached_tokens_have_their_own_rates() {
        let tokens = Tokens {
            input: 100,
            cache_read: 1000,
            cache_write: 200,
            cache_write_1h: 10,
            output: 50,
        };
        assert_eq!(cents(&Prices::default(), "claude-sonnet-4", tokens), Some(0.216));
    }

    #[test]
    fn a_users_prices_come_first() {
        let read = |text: &str| Prices::read(&Document::decode(text.as_bytes()));
        let prices = read("models:\n  gpt-4o: {input: 1, output: 1}\n  '*': {input: 9, output: 9}\n  llama*: {input: 0, output: 0}").unwrap();
        let million = Tokens { output: 1_000_000, ..Tokens::default() };
        assert_eq!(
            ["gpt-4o", "llama3:8b", "other"].map(|model| cents(&prices, model, million)),
            [100.0, 0.0, 900.0].map(Some)
        );
        assert!(read("models: {m: {input: -1, output: 1}}").is_err());
    }
}
