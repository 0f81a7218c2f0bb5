//! Changes to one server's entry, as replacements of text.

use std::ops::Range;

use serde_json::{Map, Value};

use super::tree::{Member, Node};

pub(crate) enum Edit {
    /// Gives a member another key and another value, in its place.
    Replace {
        key: &'static str,
        by: &'static str,
        value: Value,
    },
    Add {
        after: &'static str,
        key: &'static str,
        value: Value,
    },
    Remove(&'static str),
    /// Renames a map, and with `inner` its keys.
    Rename {
        key: &'static str,
        to: &'static str,
        inner: Vec<(String, String)>,
    },
    /// Replaces the first `count` of `args`, so that the rest keep their comments.
    Lead {
        count: usize,
        words: Vec<String>,
    },
}

pub(super) struct Editor<'a> {
    pub(super) text: &'a str,
    pub(super) entry: &'a Node,
    pub(super) is_toml: bool,
}

impl Edit {
    /// What the entry is meant to say afterwards.
    pub(super) fn apply(&self, entry: &mut Map<String, Value>) {
        match self {
            Self::Replace { key, by, value } => {
                _ = (entry.remove(*key), entry.insert((*by).into(), value.clone()))
            }
            Self::Add { key, value, .. } => _ = entry.insert((*key).into(), value.clone()),
            Self::Remove(key) => _ = entry.remove(*key),
            Self::Rename { key, to, inner } => {
                let mut map: Map<String, Value> = entry
                    .remove(*key)
                    .and_then(|map| serde_json::from_value(map).ok())
                    .unwrap_or_default();
                for (old, new) in inner {
                    map.remove(old).map(|value| map.insert(new.clone(), value));
                }
                entry.insert((*to).into(), map.into());
            }
            Self::Lead { count, words } => {
                let rest = entry
                    .get("args")
                    .and_then(Value::as_array)
                    .into_iter()
                    .flatten()
                    .skip(*count)
                    .cloned();
                entry.insert(
                    "args".into(),
                    words.iter().cloned().map(Value::from).chain(rest).collect(),
                );
            }
        }
    }
}

impl Editor<'_> {
    /// `None` if the entry is written in a way that cannot be changed in place.
    pub(super) fn replacements(&self, edit: &Edit) -> Option<Vec<(Range<usize>, String)>> {
        let member = |key: &str| self.entry.member(key);
        Some(match edit {
            Edit::Replace { key, by, value } => {
                let Member { key_span, node, .. } = member(key)?;
                let renamed =
                    key_span.clone().filter(|_| key != by).map(|span| (span, self.key(by)));
                renamed.into_iter().chain([(node.span.clone()?, literal(value))]).collect()
            }
            Edit::Add { after, key, value } => {
                let (start, end) = self.extent(member(after)?)?;
                let written = format!(
                    "{}{}{}",
                    self.key(key),
                    if self.is_toml { " = " } else { ": " },
                    literal(value)
                );
                match self.entry.span {
                    Some(_) => vec![(end..end, format!(",{}{written}", self.gap_before(start)))],
                    // At the line's end, past any comment.
                    None => {
                        let end = end
                            + self
                                .text
                                .get(end..)?
                                .find(['\r', '\n'])
                                .unwrap_or(self.text.len() - end);
                        let line = self.text.get(..start)?.rsplit('\n').next()?;
                        vec![(
                            end..end,
                            format!(
                                "{}{line}{written}",
                                if self.text.contains("\r\n") { "\r\n" } else { "\n" }
                            ),
                        )]
                    }
                }
            }
            Edit::Remove(key) => {
                let (start, end) = self.extent(member(key)?)?;
                let (before, after) = (self.text.get(..start)?, self.text.get(end..)?);
                let span = match (
                    &self.entry.span,
                    before.trim_end().strip_suffix(','),
                    after.trim_start().strip_prefix(','),
                ) {
                    (None, ..) => {
                        before.rfind('\n').map_or(0, |line| {
                            line - usize::from(
                                before.get(..line).is_some_and(|text| text.ends_with('\r')),
                            )
                        })..end
                    }
                    (Some(_), Some(kept), _) => kept.len()..end,
                    (Some(_), None, rest) => start..self.text.len() - rest?.trim_start().len(),
                };
                vec![(span, String::new())]
            }
            Edit::Rename { key, to, inner } => {
                let map = member(key)?;
                let inner = inner.iter().map(|(old, new)| {
                    Some((map.node.member(old)?.key_span.clone()?, self.key(new)))
                });
                inner
                    .chain([map.key_span.clone().map(|span| (span, self.key(to)))])
                    .collect::<Option<_>>()?
            }
            Edit::Lead { count, words } => {
                let list = &member("args")?.node;
                let (open, start_of) = (list.span.as_ref()?.start + 1, |place: usize| {
                    Some(list.items().get(place)?.span.as_ref()?.start)
                });
                let (start, words) = (
                    start_of(0).unwrap_or(open),
                    words
                        .iter()
                        .map(|word| literal(&word.as_str().into()))
                        .collect::<Vec<_>>()
                        .join(", "),
                );
                match start_of(*count) {
                    Some(rest) if words.is_empty() => vec![(start..rest, words)],
                    Some(rest) => {
                        vec![(start..rest, format!("{words},{}", self.gap_before(start)))]
                    }
                    None => vec![(
                        start
                            ..list
                                .items()
                                .last()
                                .map_or(Some(open), |last| Some(last.span.as_ref()?.end))?,
                        words,
                    )],
                }
            }
        })
    }

    fn extent(&self, member: &Member) -> Option<(usize, usize)> {
        Some((member.key_span.as_ref()?.start, member.node.span.as_ref()?.end))
    }

    /// The line break and indentation before a place that starts its line, or else a space.
    fn gap_before(&self, place: usize) -> &str {
        let before = self.text.get(..place).unwrap_or_default();
        let line_start = before
            .trim_end_matches([' ', '\t'])
            .strip_suffix('\n')
            .map(|earlier| earlier.strip_suffix('\r').unwrap_or(earlier).len());
        line_start.and_then(|start| before.get(start..)).unwrap_or(" ")
    }

    fn key(&self, key: &str) -> String {
        let is_bare =
            self.is_toml && key.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b));
        if is_bare { key.into() } else { literal(&key.into()) }
    }
}

/// JSON's strings and lists are TOML's too. A map is only ever written to TOML.
fn literal(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            format!("[{}]", items.iter().map(literal).collect::<Vec<_>>().join(", "))
        }
        Value::Object(map) => format!(
            "{{ {} }}",
            map.iter()
                .map(|(key, value)| format!("{} = {value}", Value::from(&**key)))
                .collect::<Vec<_>>()
                .join(", ")
        ),
        other => other.to_string(),
    }
}
