//! `{{ input.task }}` and `{{ steps.ID.output }}` in a step's strings. What is put in is never
//! read as a template itself, so a tool's output cannot reach another step's.

use serde_json::Value;

/// A string that is one placeholder becomes the value, whatever its type.
pub fn render(template: &Value, scope: &Value) -> Result<Value, String> {
    Ok(match template {
        Value::String(text) => match parts(text).as_slice() {
            [("", Some(path)), ("", None)] => look_up(path, scope)?.clone(),
            parts => {
                let filled = |(text, path): &(&str, Option<&str>)| {
                    let value = path.map(|path| look_up(path, scope)).transpose()?;
                    Ok(format!("{text}{}", value.map(as_text).unwrap_or_default()))
                };
                parts.iter().map(filled).collect::<Result<String, String>>()?.into()
            }
        },
        Value::Array(items) => {
            items.iter().map(|item| render(item, scope)).collect::<Result<_, _>>()?
        }
        Value::Object(members) => members
            .iter()
            .map(|(key, value)| Ok((key, render(value, scope)?)))
            .collect::<Result<_, String>>()?,
        other => other.clone(),
    })
}

pub fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// Refuses a placeholder for a step that is not among `readable`.
pub(super) fn check(template: &Value, readable: &[String]) -> Result<(), String> {
    match template {
        Value::String(text) => {
            let mut steps = parts(text)
                .into_iter()
                .filter_map(|(_, path)| path?.strip_prefix("steps.")?.split('.').next());
            match steps.find(|id| !readable.iter().any(|known| known == id)) {
                Some(id) => Err(format!(
                    "it reads `steps.{id}`, which is not among the steps that it depends on"
                )),
                None => Ok(()),
            }
        }
        Value::Array(items) => items.iter().try_for_each(|item| check(item, readable)),
        Value::Object(members) => members.values().try_for_each(|value| check(value, readable)),
        _ => Ok(()),
    }
}

/// Each stretch of text, and the path after it. Braces around anything else are text.
fn parts(text: &str) -> Vec<(&str, Option<&str>)> {
    let (mut parts, mut start) = (Vec::new(), 0);
    for (open, _) in text.match_indices("{{") {
        let inside =
            text.get(open + 2..).and_then(|rest| rest.split_once("}}")).map(|(inside, _)| inside);
        let is_path =
            |inside: &&str| matches!(inside.trim().split('.').next(), Some("input" | "steps"));
        if let (Some(inside), Some(before)) = (inside.filter(is_path), text.get(start..open)) {
            parts.push((before, Some(inside.trim())));
            start = open + inside.len() + 4;
        }
    }
    parts.push((text.get(start..).unwrap_or_default(), None));
    parts
}

fn look_up<'a>(path: &str, scope: &'a Value) -> Result<&'a Value, String> {
    path.split('.').try_fold(scope, |value, key| {
        let found = value.get(key).or_else(|| value.get(key.parse::<usize>().ok()?));
        found.ok_or_else(|| format!("`{{{{ {path} }}}}` has no value: there is no `{key}`"))
    })
}
