//! Lists a folder breadth first, so that a limit cuts off the deepest entries.

use std::{
    collections::VecDeque,
    io,
    path::{Path, PathBuf},
};

use super::tree::Tree;
use crate::workspace::is_git;

/// Listed, but entered only when they are asked for by name.
const GENERATED: [&str; 8] = [
    ".mypy_cache",
    ".pytest_cache",
    ".ruff_cache",
    ".venv",
    "__pycache__",
    "node_modules",
    "target",
    "venv",
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    File,
    Folder,
    Other,
}

pub(crate) struct Found {
    pub(crate) entries: Vec<(PathBuf, Kind)>,
    pub(crate) complete: bool,
}

pub(crate) fn walk(tree: &Tree, start: &Path, limit: usize) -> io::Result<Found> {
    let mut entries = Vec::new();
    let mut folders = VecDeque::from([start.to_owned()]);
    while let Some(folder) = folders.pop_front() {
        let children = match children(tree, &folder, limit + 1 - entries.len()) {
            Ok(children) => children,
            Err(error) if folder == start => return Err(error),
            // One unreadable subfolder should not hide the others.
            Err(_) => continue,
        };
        for (path, kind) in children {
            if entries.len() == limit {
                return Ok(Found { entries, complete: false });
            }
            if kind == Kind::Folder && !GENERATED.iter().any(|name| path.ends_with(name)) {
                folders.push_back(path.clone());
            }
            entries.push((path, kind));
        }
    }
    Ok(Found { entries, complete: true })
}

fn children(tree: &Tree, folder: &Path, limit: usize) -> io::Result<Vec<(PathBuf, Kind)>> {
    let entries = tree.folder(folder)?.entries()?.flatten();
    let mut children: Vec<_> = entries
        .filter(|entry| !is_git(&entry.file_name()))
        .take(limit)
        .map(|entry| {
            let kind = match entry.file_type() {
                Ok(kind) if kind.is_file() => Kind::File,
                Ok(kind) if kind.is_dir() => Kind::Folder,
                _ => Kind::Other,
            };
            (folder.join(entry.file_name()), kind)
        })
        .collect();
    children.sort();
    Ok(children)
}
