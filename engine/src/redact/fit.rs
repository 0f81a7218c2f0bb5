//! Fits redacted JSON into a number of bytes, sharing them fairly among the values.

use std::borrow::Cow;

use super::{Redactor, flag_kind, replace};
use crate::{
    json::{self, Json, Strictness},
    secrets::{self, Kind, Kinds},
    text::prefix,
};

pub(super) const SMALLEST_ROOM: usize = 64;
/// Later members are dropped rather than leave an earlier one less than this.
const SMALLEST_SHARE: usize = 96;
/// Each level reads its oversized value once more, so few are opened.
const DEEPEST_OPENED: usize = 8;
/// How far past a cut the text is searched: more than any secret needs to be recognised.
const LOOKAHEAD: usize = 2048;
/// Room for a marker, its quotes, and the punctuation that makes it a member.
const MARKER_ROOM: usize = r#","[CUT:9999999999 bytes]":null"#.len();

fn cut_marker(bytes: usize) -> String {
    format!("[CUT:{bytes} bytes]")
}

/// A member of an object, or an item of an array.
struct Part<'a> {
    key: Option<Json<'a>>,
    value: Json<'a>,
    named: Option<Kind>,
    bytes: usize,
    place: usize,
}

impl Redactor {
    /// `None` if not even a marker fits.
    pub(super) fn fit(&mut self, value: Json<'_>, room: usize, depth: usize) -> Option<String> {
        let bytes = value.text().len();
        let whole = (bytes <= room).then(|| self.whole(value)).filter(|whole| whole.len() <= room);
        let shortened = || match value.kind() {
            json::Kind::String => cut_string(value, room),
            json::Kind::Object | json::Kind::Array if depth < DEEPEST_OPENED => {
                self.share(value, room, depth)
            }
            _ => None,
        };
        let marker = || Some(json::quote(&cut_marker(bytes))).filter(|marker| marker.len() <= room);
        whole.or_else(shortened).or_else(marker)
    }

    /// Serves the smallest parts first, so that what they do not need goes to the larger ones.
    fn share(&mut self, container: Json<'_>, room: usize, depth: usize) -> Option<String> {
        let mut room = room.checked_sub(2 + MARKER_ROOM)?;
        let (mut parts, mut left_out) = leading_parts(container, room);
        parts.sort_by_key(|part| part.bytes);
        let mut written = Vec::with_capacity(parts.len());
        for (served, part) in parts.iter().enumerate() {
            let fair_share = room / (parts.len() - served);
            // A short part may grow when a marker takes a secret's place.
            let share = fair_share.max(SMALLEST_SHARE.min(room));
            match self.part(part, share.saturating_sub(1), depth) {
                Some(text) => {
                    room -= text.len() + 1;
                    written.push((part.place, text));
                }
                None => left_out += part.bytes,
            }
        }
        written.sort_unstable();
        let mut texts: Vec<String> = written.into_iter().map(|(_, text)| text).collect();
        let (open, after_marker, close) = if container.kind() == json::Kind::Object {
            ('{', ":null", '}')
        } else {
            ('[', "", ']')
        };
        if left_out > 0 {
            texts.push(json::quote(&cut_marker(left_out)) + after_marker);
        }
        Some(format!("{open}{}{close}", texts.join(",")))
    }

    fn part(&mut self, part: &Part<'_>, room: usize, depth: usize) -> Option<String> {
        let mut text = String::new();
        if let Some(key) = part.key {
            text = self.fit(key, room.saturating_sub(MARKER_ROOM).max(room / 2), depth)?;
            if text != key.text() {
                text = self.distinct_key(text);
            }
            text.push(':');
        }
        let left = room.checked_sub(text.len())?;
        text += &self
            .masked(part.named, part.value)
            .or_else(|| self.fit(part.value, left, depth + 1))?;
        (text.len() <= room).then_some(text)
    }
}

/// As many parts as can have a useful share of `room`, and the bytes of the rest.
fn leading_parts(container: Json<'_>, mut room: usize) -> (Vec<Part<'_>>, usize) {
    let mut tokens = container.tokens();
    tokens.next();
    let mut parts: Vec<Part<'_>> = Vec::new();
    while let Some(first) = tokens.next_value() {
        let key = Some(first).filter(|_| container.kind() == json::Kind::Object);
        let Some(value) = key.map_or(Some(first), |_| tokens.next_value()) else { break };
        let bytes = key.map_or(0, |key| key.text().len() + 1) + value.text().len();
        let needed = (bytes + 1).min(SMALLEST_SHARE);
        if needed > room && !parts.is_empty() {
            let whole = container.text();
            return (
                parts,
                first.span_in(whole.as_bytes()).map_or(bytes, |span| whole.len() - 1 - span.start),
            );
        }
        room = room.saturating_sub(needed);
        let named = match key {
            Some(key) => key.as_str().and_then(|name| secrets::kind_named(&name)),
            None => parts.last().and_then(|before| flag_kind(before.value)),
        };
        parts.push(Part { key, value, named, bytes, place: parts.len() });
    }
    (parts, 0)
}

/// The start of a string. Secrets are found before it is cut, so none is left in half.
fn cut_string(value: Json<'_>, room: usize) -> Option<String> {
    let room = room.checked_sub(MARKER_ROOM)?;
    let (window, unread) = leading_text(value, room + LOOKAHEAD)?;
    let mut found = secrets::find(&window, Kinds::ALL);
    let mut end = if unread > 0 { room } else { window.len() };
    loop {
        end = window.floor_char_boundary(end);
        found.retain(|secret| secret.range.start < end);
        let redacted = replace(window.get(..end)?, &found);
        let quoted = json::quote(&redacted);
        if quoted.len() <= room + 2 {
            let covered = found.last().map_or(end, |secret| secret.range.end.max(end));
            let left_out = window.len() - covered + unread;
            let marker = if left_out > 0 { cut_marker(left_out) } else { String::new() };
            return Some(format!("{}{marker}\"", quoted.strip_suffix('"')?));
        }
        // Escapes and markers took more room than their text: shrink in step, and a little more.
        end = end * room / quoted.len() * 31 / 32;
    }
}

/// At least the first `bytes` of a string's text, and how much of its JSON was not read.
fn leading_text(value: Json<'_>, bytes: usize) -> Option<(Cow<'_, str>, usize)> {
    const LONGEST_ESCAPE: usize = 6;
    let json = value.text();
    let mut length = bytes + bytes / 4;
    while length + 1 < json.len() {
        let start = prefix(json, length);
        // The cut may fall inside an escape, and then one of the next shorter starts is whole.
        let (text, read) = (0..LONGEST_ESCAPE).find_map(|shorter| {
            let start = start.get(..start.len() - shorter)?;
            let closed = format!("{start}\"");
            let text =
                Json::parse(closed.as_bytes(), Strictness::LENIENT).ok()?.as_str()?.into_owned();
            Some((text, start.len()))
        })?;
        if text.len() >= bytes {
            return Some((text.into(), json.len() - 1 - read));
        }
        length *= 2;
    }
    Some((value.as_str()?, 0))
}
