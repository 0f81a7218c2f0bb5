//! The learnt policy, as a file for a person to read.

use super::{Hints, Learning, paths::Seen, verbs};
use crate::{CENT, json::quote};

const LINE_BYTES: usize = 100;
const LEAST_CALLS: u64 = 50;

impl Learning {
    pub fn policy(&self, hints: &Hints, allows_writes: bool) -> String {
        let mut out = format!(
            "# Learnt from {} calls. Read it before you rely on it: what was never done is not allowed.\n",
            self.calls
        );
        if !self.suspects.is_empty() {
            out += "#\n# Suspicious, and not allowed on that evidence:\n";
            out.extend(
                self.suspects
                    .iter()
                    .map(|((tool, cause), count)| format!("#   {tool}: {cause} ({count}x)\n")),
            );
        }
        out += "version: 1\n";
        let (reads, writes): (Vec<_>, Vec<_>) = self.tools.iter().partition(|(_, named)| {
            allows_writes || verbs::only_reads(&named.1, hints.get(named).copied())
        });
        out += if allows_writes {
            "\n# The tools that were used.\n"
        } else {
            "\n# These only read, going by their names and their servers' hints.\n"
        };
        out += &list("allowed_tools", reads.iter().map(|(pattern, _)| pattern));
        if !writes.is_empty() {
            out += "\n# These may change something, so a person is asked. Move up those that you trust.\n";
            out += &list("approval_required", writes.iter().map(|(pattern, _)| pattern));
        }
        if !self.models.is_empty() {
            out += &format!("\n{}", list("models", &self.models));
        }
        for (key, seen) in self.paths.0.iter().filter(|(_, seen)| !seen.other_tools.is_empty()) {
            out += &format!(
                "\n# No rule limits `{key}` for these, since it was not always a path that a rule can follow:\n"
            );
            out.extend(seen.other_tools.iter().map(|tool| format!("#   {tool}\n")));
        }
        let rules: String = self.paths.0.iter().map(|(key, seen)| path_rule(key, seen)).collect();
        if !rules.is_empty() {
            out += &format!("\n# The folders that were used.\nrules:\n{rules}");
        }
        let Self { busiest, .. } = self;
        out += &format!(
            "\n# At least twice the busiest run's day ({} calls).\nbudget: {{per: day, max_tool_calls: {}",
            busiest.tool_calls,
            with_headroom(busiest.tool_calls).max(LEAST_CALLS)
        );
        if busiest.cost > 0 {
            out += &format!(", max_cost_cents: {}", with_headroom(busiest.cost.div_ceil(CENT)));
        }
        out + "}\n\nprotect_ferrule: true\n" + &self.airlock()
    }

    fn airlock(&self) -> String {
        let mut out = String::from("airlock:\n  mode: enforce\n");
        if self.has_loops {
            out += "  # Some calls were repeated with the same results, which would be refused as a loop.\n  velocity: {mode: shadow}\n";
        }
        let is_under_another = |domain: &str| {
            domain.match_indices('.').any(|(dot, _)| {
                domain.get(dot + 1..).is_some_and(|parent| self.domains.contains(parent))
            })
        };
        out += "  exfiltration:\n    # The domains that were named, with their subdomains.\n";
        out += &list(
            "    allowed_domains",
            self.domains.iter().filter(|domain| !is_under_another(domain)),
        );
        if !self.odd_hosts.is_empty() {
            out += &list("    approval_required", &self.odd_hosts);
        }
        if self.has_unreadable_hosts {
            out += "    # Some destinations could not be read, such as those in variables.\n    ask_if_unreadable: true\n";
        }
        out
    }
}

fn path_rule(key: &str, seen: &Seen) -> String {
    if seen.tools().is_empty() {
        return String::new();
    }
    if seen.are_scattered() {
        return format!("  # `{key}` pointed to too many places for a rule.\n");
    }
    let in_cel = |items: Vec<String>| {
        format!("[{}]", items.iter().map(|item| quote(item)).collect::<Vec<_>>().join(", "))
    };
    let (argument, roots) = (format!("args.{key}"), seen.roots());
    let path = if seen.has_lists { "path" } else { &argument };
    let mut tests: Vec<String> = Vec::new();
    tests.extend(
        (!seen.exact.is_empty())
            .then(|| format!("{path} in {}", in_cel(seen.exact.iter().cloned().collect()))),
    );
    tests.extend(roots.iter().map(|root| format!("inFolder({path}, {})", quote(root))));
    let test = if tests.is_empty() { "false".into() } else { tests.join("\n        || ") };
    let test = match seen.has_key_files {
        true => format!("({test})\n        && !{path}.matches(r\"{}\")", super::paths::KEY_FILES),
        false => test,
    };
    let is_inside = match seen.has_lists {
        true => format!("(type({argument}) == list ? {argument} : [{argument}]).all(path, {test})"),
        false => format!("({test})"),
    };
    format!(
        "  - id: {key}-in-known-folders\n{}    when: >-\n      has({argument}) && {argument} != null &&\n      !{is_inside}\n    effect: deny\n    reason: This is outside the folders that the agent works in.\n",
        list("    tools", seen.tools()),
    )
}

/// Doubled, and rounded up to one leading digit.
fn with_headroom(used: u64) -> u64 {
    let doubled = used.saturating_mul(2).max(1);
    doubled.checked_next_multiple_of(10_u64.pow(doubled.ilog10())).unwrap_or(doubled)
}

fn list(key: &str, items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let (mut out, indent) = (format!("{key}: ["), key.len() - key.trim_start().len() + 2);
    for (place, item) in items.into_iter().enumerate() {
        let item = item.as_ref();
        let is_bare = item.starts_with(|c: char| c.is_ascii_alphabetic())
            && item.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-./".contains(&b))
            && !["true", "false", "null", "yes", "no", "on", "off", "y", "n", "nan", "inf"]
                .contains(&&*item.to_lowercase());
        let item = if is_bare { item.into() } else { quote(item) };
        let is_full =
            out.rsplit('\n').next().is_some_and(|line| line.len() + item.len() + 3 > LINE_BYTES);
        out += &match (place, is_full) {
            (0, _) => item,
            (_, false) => format!(", {item}"),
            (_, true) => format!(",\n{:indent$}{item}", ""),
        };
    }
    out + "]\n"
}
