//! Whether a tool only reads, by its name and by its server's word. In doubt it does not.

use crate::text::words;

const READS: &str = "read get list search find describe show view status diff log grep glob ls tree info lookup count cat stat think retrieve fetch";
const WRITES: &str = "write edit create update delete remove set put post send add move rename copy run exec execute commit push merge \
    reset checkout drop insert replace patch apply upload mark cancel book kill start stop install save clear submit pay transfer bash shell sh and or";

pub(super) fn only_reads(tool: &str, hint: Option<bool>) -> bool {
    let is_in =
        |list: &str, word: &str| list.split(' ').any(|known| known.eq_ignore_ascii_case(word));
    // In `get_commit`, the word after the verb is a noun.
    let leads_with_a_read = words(tool).next().is_some_and(|word| is_in(READS, word))
        && !words(tool).any(|word| is_in("and or replace", word));
    match (leads_with_a_read || !words(tool).any(|word| is_in(WRITES, word)), hint) {
        (false, _) => false,
        (true, Some(hint)) => hint,
        (true, None) => words(tool).any(|word| is_in(READS, word)),
    }
}
