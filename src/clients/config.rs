//! One configuration file, in whatever encoding it was saved.

use std::{
    fs,
    io::{Read, Write},
    path::{Path, PathBuf},
};

use ferrule_engine::{document::Encoding, redact};
use serde_json::{Map, Value};

use super::{
    Client,
    edit::{Edit, Editor},
    tree::Node,
};
use crate::remote::Outcome;

/// Claude Code keeps its history in the same file.
const MAX_BYTES: u64 = 64 << 20;
const LISTS: [&str; 3] = ["mcpServers", "servers", "mcp_servers"];

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) path: PathBuf,
    pub(crate) client: Client,
    encoding: Encoding,
    /// UTF-8, but for what a legacy code page has left in it.
    content: Vec<u8>,
}

pub(crate) struct Entry {
    pub(crate) name: String,
    /// The keys that lead to it.
    pub(crate) place: Vec<String>,
    pub(crate) keys: Map<String, Value>,
}

impl Config {
    pub(crate) fn read(path: &Path) -> Outcome<Self> {
        let mut bytes = Vec::new();
        fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(
                format!("{} is over the limit of {} MiB", path.display(), MAX_BYTES >> 20).into()
            );
        }
        Self::of(path, bytes)
    }

    pub(crate) fn of(path: &Path, bytes: Vec<u8>) -> Outcome<Self> {
        let encoding = Encoding::of(&bytes);
        let content = match encoding {
            Encoding::Utf8 => Some(bytes),
            utf16 => String::from_utf16(&utf16.units(&bytes))
                .ok()
                .filter(|_| bytes.len().is_multiple_of(2))
                .map(String::into_bytes),
        };
        let content = content
            .ok_or_else(|| format!("{} is damaged UTF-16; save it as UTF-8", path.display()))?;
        Ok(Self {
            path: path.into(),
            client: Client::of(&std::path::absolute(path)?),
            encoding,
            content,
        })
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        let units = |unit: fn(u16) -> [u8; 2]| {
            String::from_utf8_lossy(&self.content).encode_utf16().flat_map(unit).collect()
        };
        match self.encoding {
            Encoding::Utf8 => self.content.clone(),
            Encoding::Utf16Le => units(u16::to_le_bytes),
            Encoding::Utf16Be => units(u16::to_be_bytes),
        }
    }

    /// Places in it are places in `content`: spaces stand for a byte-order mark, and `stand_in`
    /// for each byte that is not UTF-8.
    fn text(&self, stand_in: char) -> String {
        let text: String = self
            .content
            .utf8_chunks()
            .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().map(|_| stand_in)))
            .collect();
        text.strip_prefix('\u{feff}').map(|rest| format!("   {rest}")).unwrap_or(text)
    }

    fn tree(&self, stand_in: char) -> Outcome<Node> {
        let text = self.text(stand_in);
        Ok(Node::parse(&text, self.client == Client::Codex).map_err(|(at, why)| {
            // Not with its line, which may hold a key.
            let line = ferrule_engine::text::prefix(&text, at).split('\n').count();
            format!("{}, line {line}: {}; mend that first", self.path.display(), redact::text(&why))
        })?)
    }

    pub(crate) fn entries(&self) -> Outcome<Vec<Entry>> {
        let (tree, mut entries) = (self.tree('?')?, Vec::new());
        let other_reading =
            str::from_utf8(&self.content).is_err().then(|| self.tree('x')).transpose()?;
        let projects = tree
            .member("projects")
            .into_iter()
            .flat_map(|projects| projects.node.members())
            .map(|project| vec!["projects".into(), project.key.clone()]);
        for holder in [Vec::new(), vec!["mcp".into()]].into_iter().chain(projects) {
            for list in LISTS.map(|list| [&holder[..], &[list.into()]].concat()) {
                let Some(servers) = tree.at(&list) else { continue };
                for server in servers.members().iter().filter(|server| {
                    servers.member(&server.key).is_some_and(|last| std::ptr::eq(last, *server))
                }) {
                    let (place, value) = (
                        [&list[..], std::slice::from_ref(&server.key)].concat(),
                        server.node.value(),
                    );
                    if other_reading.as_ref().is_some_and(|other| {
                        other.at(&place).map(Node::value).as_ref() != Some(&value)
                    }) {
                        return Err(format!(
                            "{}: the entry of `{}` is not UTF-8; save the file as UTF-8",
                            self.path.display(),
                            server.key
                        )
                        .into());
                    }
                    entries.extend(serde_json::from_value(value).ok().map(|keys| Entry {
                        name: server.key.clone(),
                        place,
                        keys,
                    }));
                }
            }
        }
        Ok(entries)
    }

    /// Reads the result back, and keeps it only if the entry then says what it was meant to.
    pub(crate) fn edit(&mut self, entry: &Entry, edits: &[Edit]) -> Result<(), String> {
        let changed = || {
            let (text, tree) = (self.text('?'), self.tree('?').ok()?);
            let editor = Editor {
                text: &text,
                entry: tree.at(&entry.place)?,
                is_toml: self.client == Client::Codex,
            };
            let mut replacements = edits
                .iter()
                .map(|edit| editor.replacements(edit))
                .collect::<Option<Vec<_>>>()?
                .concat();
            replacements.sort_by_key(|(span, _)| (span.start, span.end));
            let (mut content, mut copied, mut meant) = (Vec::new(), 0, entry.keys.clone());
            for (span, text) in replacements {
                content.extend([self.content.get(copied..span.start)?, text.as_bytes()].concat());
                copied = span.end;
            }
            content.extend(self.content.get(copied..)?);
            edits.iter().for_each(|edit| edit.apply(&mut meant));
            let changed = Self { content, ..self.clone() };
            (changed.tree('?').ok()?.at(&entry.place)?.value() == Value::from(meant))
                .then_some(changed)
        };
        *self = changed().ok_or("its entry is written in a way that cannot be changed in place; write its headers as one inline table")?;
        Ok(())
    }

    /// For a terminal: without what `env` and headers hold, unless that is a placeholder.
    pub(crate) fn shown(&self) -> Outcome<String> {
        let (mut text, tree) = (self.text('?'), self.tree('?')?);
        let entries = self.entries()?;
        let maps = entries
            .iter()
            .filter_map(|entry| tree.at(&entry.place))
            .flat_map(Node::members)
            .filter(|member| member.key == "env" || member.key.ends_with("headers"));
        let values = maps.flat_map(|map| map.node.members()).filter(|value| {
            !value.node.value().as_str().is_some_and(|text| {
                text.trim_start_matches("Bearer ").starts_with("${")
                    && text.ends_with('}')
                    && !text.contains(":-")
            })
        });
        let lists = entries.iter().filter_map(|entry| tree.at(&entry.place)?.member("args"));
        let names_a_secret = |flag: &Node| {
            flag.value().as_str().is_some_and(|flag| {
                flag.starts_with('-')
                    && ["key", "token", "secret", "password"].iter().any(|end| flag.ends_with(end))
            })
        };
        let flagged = lists
            .flat_map(|list| list.node.items().array_windows())
            .filter(|[flag, _]| names_a_secret(flag))
            .map(|[_, word]| word);
        let mut spans: Vec<_> = values
            .map(|value| &value.node)
            .chain(flagged)
            .filter_map(|node| node.span.clone())
            .collect();
        spans.sort_by_key(|span| std::cmp::Reverse(span.start));
        spans.into_iter().for_each(|span| text.replace_range(span, "\"…\""));
        Ok(text)
    }

    /// Whole or not at all, through any symbolic link, and only over what was read.
    pub(crate) fn replace(&self, by: &Self) -> Outcome {
        let write = || -> Outcome {
            let path = self.path.canonicalize()?;
            let (before, mut draft) = (
                fs::metadata(&path)?,
                tempfile::NamedTempFile::new_in(path.parent().ok_or("it is in no folder")?)?,
            );
            if before.permissions().readonly() {
                return Err("it is read-only".into());
            }
            draft.write_all(&by.bytes())?;
            ferrule_api::os::copy_access(&before, draft.as_file())?;
            draft.as_file().sync_all()?;
            if fs::read(&path)? != self.bytes() {
                return Err("its client has just changed it; close the client and try again".into());
            }
            Ok(draft.persist(&path).map(drop)?)
        };
        Ok(write().map_err(|why| format!("cannot write {}: {why}", self.path.display()))?)
    }
}
