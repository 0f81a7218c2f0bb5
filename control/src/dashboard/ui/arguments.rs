//! JSON laid out to be read. Nothing is left out, numbers stand as they were written, and each
//! string has a box of its own, so that it cannot pass for another argument.

use std::{borrow::Cow, ops::Range};

use ferrule_engine::json::{Json, Kind, Strictness};

use super::{Html, block, diff, html, mark, markup::components, muted, pre, span};

/// Past these a value is shown as the JSON that it is.
const DEEPEST: usize = 8;
const WIDEST: usize = 200;

/// The names under which tools take the two sides of an edit.
const EDITS: [[&str; 2]; 8] = [
    ["oldText", "newText"],
    ["old_text", "new_text"],
    ["old_string", "new_string"],
    ["oldString", "newString"],
    ["old_str", "new_str"],
    ["old_content", "new_content"],
    ["old", "new"],
    ["search", "replace"],
];

/// A place to draw the eye to.
pub(crate) struct Mark<'a> {
    pub(crate) pointer: &'a str,
    /// Narrows it within a string.
    pub(crate) within: &'a (dyn Fn(&str) -> Option<Range<usize>> + Sync),
}

components! {
    members(pairs: Vec<(Html, Html)>) source r#"<dl class="members">{% for (name, value) in pairs %}<dt>{{ name }}</dt><dd>{{ value }}</dd>{% endfor %}</dl>"#;
}

pub(crate) fn arguments(json: &str) -> Html {
    marked_arguments(json, None)
}

pub(crate) fn marked_arguments(json: &str, mark: Option<&Mark<'_>>) -> Html {
    block(
        "arguments",
        Json::parse(json.as_bytes(), Strictness::LENIENT)
            .map_or_else(|_| pre(json), |json| value(json, "", 0, mark)),
    )
}

fn value(json: Json<'_>, at: &str, depth: usize, marked: Option<&Mark<'_>>) -> Html {
    let here = marked.filter(|marked| marked.pointer == at);
    if let Some(text) = json.as_str() {
        return string(&text, at, here);
    }
    let numbered =
        json.items().enumerate().map(|(place, item)| (Cow::Owned(place.to_string()), item));
    let mut parts: Vec<(Cow<'_, str>, Json<'_>)> =
        json.members().chain(numbered).take(WIDEST + 1).collect();
    if parts.is_empty() || parts.len() > WIDEST || depth > DEEPEST {
        let is_inside = marked
            .is_some_and(|marked| format!("{}/", marked.pointer).starts_with(&format!("{at}/")));
        return span(
            "literal",
            if is_inside && !at.is_empty() { mark(json.text()) } else { json.text().into() },
        );
    }
    let edit = take_edit(&mut parts, marked.is_none());
    let part = |(key, part): &(Cow<'_, str>, Json<'_>)| {
        let name = if json.kind() == Kind::Array {
            muted(format!("[{key}]"))
        } else {
            with_edges(&key.replace('\n', "\\n"))
        };
        (
            name,
            value(
                *part,
                &format!("{at}/{}", key.replace('~', "~0").replace('/', "~1")),
                depth + 1,
                marked,
            ),
        )
    };
    let all = members(parts.iter().map(part).chain(edit).collect::<Vec<_>>());
    if here.is_some() && !at.is_empty() { block("marked", all) } else { all }
}

/// Takes the two sides of an edit out of an object's members, and returns their difference.
fn take_edit(parts: &mut Vec<(Cow<'_, str>, Json<'_>)>, is_wanted: bool) -> Option<(Html, Html)> {
    let only = |name: &str| {
        let mut named = parts.iter().filter(|(key, _)| key == name);
        named.next().filter(|_| is_wanted && named.next().is_none())?.1.as_str()
    };
    let (names, difference) = EDITS
        .into_iter()
        .find_map(|names @ [old, new]| Some((names, diff(&only(old)?, &only(new)?, None))))?;
    parts.retain(|(key, _)| !names.contains(&&**key));
    Some((names.join(" → ").into(), difference))
}

fn string(text: &str, at: &str, marked: Option<&Mark<'_>>) -> Html {
    let Some(marked) = marked else {
        let is_patch = (at.ends_with("patch") || at.ends_with("diff")) && text.contains('\n');
        return match text {
            "" => span("literal", "\"\""),
            _ if is_patch => diff::patch(text),
            _ => pre(with_edges(text)),
        };
    };
    let Range { start, end } = (marked.within)(text).unwrap_or(0..text.len());
    pre(html![text.get(..start), mark(text.get(start..end)), text.get(end..)])
}

/// `rm -rf /tmp/x ` and `rm -rf /tmp/x` must not look the same.
fn with_edges(text: &str) -> Html {
    const SPACES: [char; 3] = [' ', '\t', '\n'];
    let core = text.trim_matches(SPACES);
    let (start, rest) = text.split_at(text.len() - text.trim_start_matches(SPACES).len());
    let shown = |edge: &str| {
        (!edge.is_empty()).then(|| {
            span("edge-space", edge.replace(' ', "·").replace('\t', "⇥").replace('\n', "↵"))
        })
    };
    html![shown(start), core, shown(rest.get(core.len()..).unwrap_or_default())]
}

#[cfg(test)]
mod tests {
    use super::arguments;

    #[test]
    fn nothing_is_left_out_at_any_depth_or_width() {
        let deep = format!("{}\"bottom\"{}", "[".repeat(40), "]".repeat(40));
        let wide = format!("[{}\"last\"]", "1,".repeat(300));
        let json = format!(
            r#"{{"n":12345678901234567890.10,"a":{deep},"b":{wide},"old":"one\ntwo","new":"one\nthree","old":"twice"}}"#
        );
        let shown = arguments(&json).to_string();
        for part in ["12345678901234567890.10", "bottom", "last", "two", "three", "twice"] {
            assert!(shown.contains(part), "{part}");
        }
        assert!(
            ["·", "↵", "U+00A0"]
                .iter()
                .all(|sign| arguments(r#"{"a ":"b\u00a0c\n"}"#).to_string().contains(sign))
        );
        assert!(
            !shown.contains("diff")
                && arguments(r#"{"old":"a","new":"b"}"#).to_string().contains("class=\"added\"")
        );
    }
}
