//! Whether a tool only reads, by its name and by its server's word. In doubt it does not.

use crate::text::words;

const READS: &str = "read get list search find describe show diff grep glob ls lookup cat stat think retrieve fetch";
/// Each of these can also be a verb that writes, or what one acts on.
const READS_AFTER_A_NAME: &str = "status log view tree info count";
const WRITES: &str = "write edit create update delete remove purge truncate destroy drop wipe erase clear kill insert replace \
    put send add move rename reset cancel bash shell sh and or";
/// In `get_commit`, the word after the verb is a noun.
const WRITES_OR_NOUNS: &str = "set post copy run exec execute commit push merge checkout patch apply upload mark book start stop \
    install save submit pay transfer";

pub(super) fn only_reads(tool: &str, hint: Option<bool>) -> bool {
    let is_in =
        |list: &str, word: &str| list.split(' ').any(|known| known.eq_ignore_ascii_case(word));
    let (has, leads_with_a_read) = (
        |list: &str| words(tool).any(|word| is_in(list, word)),
        words(tool).next().is_some_and(|word| is_in(READS, word)),
    );
    let is_gits = words(tool).next() == Some("git")
        && words(tool).last().is_some_and(|word| is_in(READS_AFTER_A_NAME, word));
    !has(WRITES)
        && (leads_with_a_read || !has(WRITES_OR_NOUNS))
        && hint.unwrap_or(has(READS) || is_gits)
}
