//! Options and operands, by the conventions of `getopt`. Lists of options are space-separated.

use super::Word;

/// Whether the word is one of `options`, or a cluster of letters that ends in one.
fn is_one_of(word: &str, options: &str) -> bool {
    let last = word
        .strip_prefix('-')
        .filter(|letters| letters.bytes().all(|byte| byte.is_ascii_alphabetic()))
        .and_then(|letters| letters.bytes().last());
    options.split(' ').any(|option| match option.as_bytes() {
        [b'-', letter] => last == Some(*letter),
        _ => option == word,
    })
}

/// The words from the first operand on. `valued` lists the options that take a value.
pub(super) fn after_options<'w, 'a>(mut words: &'w [Word<'a>], valued: &str) -> &'w [Word<'a>] {
    while let [word, rest @ ..] = words
        && word.text.starts_with('-')
    {
        let skip = usize::from(is_one_of(&word.text, valued));
        words = rest.get(skip..).unwrap_or_default();
    }
    words
}

pub(crate) fn operands<'w>(
    mut words: &'w [Word<'w>],
    valued: &'static str,
) -> impl Iterator<Item = &'w str> {
    std::iter::from_fn(move || {
        let (word, rest) = after_options(words, valued).split_first()?;
        words = rest;
        Some(&*word.text)
    })
}

/// The values of `-o value`, `--option value` and `--option=value`.
pub(crate) fn option_value<'w>(
    words: &'w [Word<'w>],
    options: &'static str,
) -> impl Iterator<Item = &'w str> {
    let flags = words.iter().enumerate().filter(|(_, word)| word.text.starts_with('-'));
    flags.filter_map(move |(index, word)| match word.text.split_once('=') {
        Some((option, value)) => is_one_of(option, options).then_some(value),
        None if is_one_of(&word.text, options) => Some(&*words.get(index + 1)?.text),
        None => None,
    })
}

/// Whether one of `letters` is in any cluster, or `--long` is given.
pub(crate) fn has_flag(words: &[Word], letters: &str, long: &str) -> bool {
    words.iter().filter_map(|word| word.text.strip_prefix('-')).any(|flag| {
        match flag.strip_prefix('-') {
            Some(name) => !long.is_empty() && name.split('=').next() == Some(long),
            None => flag.contains(|letter| letters.contains(letter)),
        }
    })
}
