//! JSON for people to read.

use serde::Serialize;

use super::{Json, quote};
use crate::text::visible;

/// The name that a unit variant has in JSON.
pub fn word(variant: &impl Serialize) -> String {
    serde_json::to_string(variant).unwrap_or_default().trim_matches('"').to_owned()
}

/// A value laid out to be read, all of it, with keys in order. Each line of a long text is set
/// off by `|`, so that it cannot pass for another argument.
pub fn outline(value: Json<'_>) -> Vec<String> {
    fn add(lines: &mut Vec<String>, label: String, value: Json<'_>, indent: &str) {
        let (inner, text) =
            (format!("{indent}  "), value.as_str().filter(|text| text.contains('\n')));
        if let Some(text) = text {
            lines.push(format!("{indent}{label}"));
            lines.extend(text.split('\n').map(|line| format!("{inner}| {}", visible(line))));
        } else if value.members().next().is_some() || value.items().next().is_some() {
            lines.push(format!("{indent}{label}"));
            add_contents(lines, value, &inner);
        } else {
            lines.push(format!(
                "{indent}{label} {}",
                visible(&value.as_str().map_or(value.text().into(), |text| quote(&text)))
            ));
        }
    }
    fn add_contents(lines: &mut Vec<String>, value: Json<'_>, indent: &str) {
        let mut members: Vec<_> = value.members().collect();
        members.sort_by(|a, b| a.0.cmp(&b.0));
        for (key, member) in members {
            let is_plain = !key.is_empty()
                && key.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-.$".contains(&b));
            let key = if is_plain { key.into_owned() } else { visible(&quote(&key)).into_owned() };
            add(lines, key + ":", member, indent);
        }
        value.items().for_each(|item| add(lines, "-".into(), item, indent));
    }
    let mut lines = Vec::new();
    add_contents(&mut lines, value, "");
    lines
}
