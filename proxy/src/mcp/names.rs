//! One name for each tool of several servers, of a form that every model's API takes.

use std::collections::HashMap;

use ferrule_engine::Digest;

const MAX_BYTES: usize = 64;
const HASH_DIGITS: usize = 8;

/// For each `(server, tool)`. A name that only one server has stays as it is, if it can; the others
/// become `server__tool`. Neither depends on the order of the servers.
/// A model's API is `strict` about any name; an MCP client takes what a server gives.
pub(crate) fn public_names(tools: &[(&str, &str)], strict: bool) -> Vec<String> {
    let is_usable =
        |name: &str| (1..=MAX_BYTES).contains(&name.len()) && name.bytes().all(is_plain);
    let mut names: Vec<String> = tools.iter().map(|(_, tool)| (*tool).into()).collect();
    for with_hash in [false, true] {
        let mut counts = HashMap::<String, usize>::new();
        names.iter().for_each(|name| *counts.entry(name.clone()).or_default() += 1);
        for (name, (server, tool)) in names.iter_mut().zip(tools) {
            if counts.get(name) != Some(&1) || ((strict || name != tool) && !is_usable(name)) {
                *name = prefixed(server, tool, with_hash);
            }
        }
    }
    names
}

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-".contains(&byte)
}

fn prefixed(server: &str, tool: &str, with_hash: bool) -> String {
    let plain = |byte: u8| char::from(if is_plain(byte) { byte } else { b'_' });
    let name: String = format!("{server}__{tool}").bytes().map(plain).collect();
    let (hash, kept) =
        (Digest::of(&[server.as_bytes(), b"/", tool.as_bytes()]), MAX_BYTES - HASH_DIGITS - 1);
    if with_hash { format!("{name:.kept$}_{hash:.HASH_DIGITS$}") } else { name }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_distinct_short_and_the_same_in_any_order() {
        let long = "x".repeat(70);
        let tools = [
            ("a", "read"),
            ("b", "read"),
            ("a", "write"),
            ("my docs", "get.page"),
            ("a", &long),
            ("b", &long),
            ("c", "a__read"),
        ];
        let names = public_names(&tools, true);
        assert_eq!(names[1..4], ["b__read", "write", "my_docs__get_page"]);
        assert_eq!(names.iter().collect::<std::collections::HashSet<_>>().len(), tools.len());
        assert!(names.iter().all(|name| name.len() <= MAX_BYTES));
        let backwards: Vec<_> = tools.into_iter().rev().collect();
        assert!(public_names(&backwards, true).into_iter().rev().eq(names));
    }
}
