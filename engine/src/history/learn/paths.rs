//! The folders that arguments have pointed into.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use regex::Regex;

use crate::{
    history::recalled::has_marker,
    json::{Json, Kind},
    text,
};

const KEYS: &str = "path paths file_path filepath filePath repo_path directory dir cwd source destination notebook_path";
/// Past this, a rule would be too long to read.
const MAX_ROOTS: usize = 12;
const MAX_PATH_BYTES: usize = 256;
/// Also part of the rule that is written, so without quotes.
pub(super) const KEY_FILES: &str = r"(^|[/\\])(\.(ssh|aws|azure|kube|gnupg|docker|netrc|npmrc|pypirc|pgpass|git-credentials|env)|id_(rsa|ed25519)|\.config/(gh|gcloud))([/\\]|$)|^/etc/(passwd|shadow|sudoers)|^/proc/.*/environ";
static IS_KEY_FILE: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(KEY_FILES).ok());

/// By argument's name.
#[derive(Default)]
pub(super) struct Paths(pub(super) BTreeMap<String, Seen>);

#[derive(Default)]
pub(super) struct Seen {
    tools: BTreeSet<String>,
    /// The tools for which it was once something that a rule could not follow.
    pub(super) other_tools: BTreeSet<String>,
    /// By the area that they lie in, the deepest folder that holds them all.
    roots: BTreeMap<String, Vec<String>>,
    /// Folders so wide that only they themselves are allowed, and not what is in them.
    pub(super) exact: BTreeSet<String>,
    pub(super) has_lists: bool,
    pub(super) has_key_files: bool,
}

fn named(arguments: Json<'_>) -> impl Iterator<Item = (String, Json<'_>)> {
    let is_path = |key: &str| KEYS.split(' ').any(|known| known == key);
    arguments
        .members()
        .filter(move |(key, value)| is_path(key) && value.kind() != Kind::Null)
        .map(|(key, value)| (key.into(), value))
}

fn each(value: Json<'_>) -> impl Iterator<Item = Json<'_>> {
    value.items().chain((value.kind() != Kind::Array).then_some(value))
}

/// Without `.` and `..`, as far as they can be followed.
fn parts_of(path: &str) -> Vec<&str> {
    let mut parts = Vec::new();
    for part in path.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part != ".." || parts.pop_if(|last| !matches!(*last, ".." | "~")).is_none() {
            parts.push(part);
        }
    }
    parts
}

fn is_key_file(path: &str) -> bool {
    let plain =
        format!("{}{}", if path.starts_with('/') { "/" } else { "" }, parts_of(path).join("/"));
    IS_KEY_FILE.as_ref().is_none_or(|pattern| pattern.is_match(&plain))
}

impl Paths {
    /// The first path to keys or system files. In a command that `sends`, any word counts.
    pub(super) fn sensitive(&mut self, arguments: Json<'_>, sends: bool) -> Option<String> {
        let in_argument = named(arguments).find_map(|(key, value)| {
            let path = each(value).filter_map(Json::as_str).find(|path| is_key_file(path))?;
            self.0.entry(key).or_default().has_key_files = true;
            Some(path.into())
        });
        let command =
            ["command", "cmd"].iter().find_map(|key| arguments.get(key)).filter(|_| sends);
        in_argument.or_else(|| {
            command?
                .text()
                .split(|c: char| " \"'@<>=()|;&,".contains(c))
                .find(|word| is_key_file(word))
                .map(String::from)
        })
    }

    pub(super) fn take(&mut self, tool: &str, arguments: Json<'_>) {
        for (key, value) in named(arguments) {
            let seen = self.0.entry(key).or_default();
            seen.has_lists |= value.kind() == Kind::Array;
            let are_paths =
                each(value).all(|path| path.as_str().is_some_and(|path| seen.take(&path)));
            if are_paths { &mut seen.tools } else { &mut seen.other_tools }.insert(tool.into());
        }
    }
}

impl Seen {
    /// Returns whether `inFolder` can follow the path.
    fn take(&mut self, path: &str) -> bool {
        let (mut parts, first) = (parts_of(path), path.split('/').next().unwrap_or_default());
        let is_anchored_elsewhere = first.contains(':') || first.starts_with(['$', '%', ' ']);
        if path.len() > MAX_PATH_BYTES
            || path.contains(|c| text::is_hidden(c) || c == '\\')
            || is_anchored_elsewhere
            || parts.contains(&"..")
        {
            return false;
        }
        // How many parts name one person's or one program's own place.
        let (start, depth) = match (path.chars().next(), parts.first().copied()) {
            (Some('/'), Some("home" | "Users" | "var" | "usr" | "private")) => ("/", 3),
            (
                Some('/'),
                Some(
                    "tmp" | "root" | "etc" | "opt" | "srv" | "mnt" | "media" | "Volumes" | "proc"
                    | "sys" | "dev" | "run",
                ),
            ) => ("/", 2),
            (Some('/'), _) => ("/", 1),
            (_, Some("~")) => ("", 2),
            (Some('~'), _) => return false,
            _ => {
                self.roots.insert(".".into(), vec![".".into()]);
                return true;
            }
        };
        parts.truncate(parts.iter().position(|part| has_marker(part)).unwrap_or(parts.len()));
        if parts.len() < depth {
            self.exact.extend((self.exact.len() <= MAX_ROOTS).then(|| path.into()));
            return true;
        }
        if parts.len() > depth && parts.last().is_some_and(|last| last.contains('.')) {
            parts.pop();
        }
        let parts: Vec<String> = parts
            .iter()
            .enumerate()
            .map(|(place, part)| format!("{}{part}", if place == 0 { start } else { "/" }))
            .collect();
        let area: String = parts.iter().take(depth).map(String::as_str).collect();
        let has_room = self.roots.len() <= MAX_ROOTS;
        match self.roots.get_mut(&area) {
            Some(root) => {
                root.truncate(root.iter().zip(&parts).take_while(|(a, b)| a == b).count())
            }
            None if has_room => _ = self.roots.insert(area, parts),
            None => {}
        }
        true
    }

    pub(super) fn roots(&self) -> Vec<String> {
        self.roots.values().map(|parts| parts.concat()).collect()
    }

    pub(super) fn are_scattered(&self) -> bool {
        self.roots.len().max(self.exact.len()) > MAX_ROOTS
    }

    pub(super) fn tools(&self) -> Vec<&String> {
        // A name without a server also picks the tools of that name which have one.
        let covers_another = |tool: &str| {
            self.other_tools.iter().any(|other| {
                other == tool || other.split_once('/').is_some_and(|(_, name)| name == tool)
            })
        };
        self.tools.iter().filter(|tool| !covers_another(tool)).collect()
    }
}
