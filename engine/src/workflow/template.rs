//! `{{ input.task }}` and `{{ steps.ID.output }}` in a step's strings. What is put in is never
//! read as a template itself, so a tool's output cannot reach another step's.

use serde_json::Value;

/// A string that is one placeholder becomes the value, whatever its type.
pub fn render(template: &Value, scope: &Value) -> Result<Value, String> {
    Ok(match template {
        Value::String(text) => match parts(text).as_slice() {
            [("", Some(path)), ("", None)] => value_of(path, scope)?,
            parts => {
                let filled = |(text, path): &(&str, Option<&str>)| {
                    let value = path.map(|path| value_of(path, scope)).transpose()?;
                    Ok(format!("{text}{}", value.as_ref().map(as_text).unwrap_or_default()))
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

/// What the placeholders of one step may read.
#[derive(Clone, Default)]
pub(super) struct Readable {
    pub(super) steps: Vec<String>,
    /// Within a `repeat`: all its steps.
    pub(super) previous: Option<Vec<String>>,
    pub(super) has_item: bool,
}

pub(super) fn check(template: &Value, readable: &Readable) -> Result<(), String> {
    match template {
        Value::String(text) => {
            parts(text).into_iter().filter_map(|(_, inside)| inside).try_for_each(|inside| {
                let (paths, literal) = alternatives(inside);
                literal.map_or(Ok(()), |literal| constant(literal).map(drop))?;
                paths.into_iter().try_for_each(|path| readable.check(path))
            })
        }
        Value::Array(items) => items.iter().try_for_each(|item| check(item, readable)),
        Value::Object(members) => members.values().try_for_each(|value| check(value, readable)),
        _ => Ok(()),
    }
}

impl Readable {
    fn check(&self, path: &str) -> Result<(), String> {
        let (mut keys, has) =
            (path.split('.'), |known: &[String], id: &str| known.iter().any(|known| known == id));
        match (keys.next().unwrap_or_default(), keys.next(), &self.previous) {
            ("steps", Some(id), _) if !has(&self.steps, id) => Err(format!(
                "it reads `steps.{id}`, which is not among the steps that it depends on"
            )),
            ("previous", Some(id), Some(steps)) if !has(steps, id) => {
                Err(format!("it reads `previous.{id}`, which is no step of its `repeat`"))
            }
            (name @ ("previous" | "round"), _, None) => {
                Err(format!("it reads `{name}`, and is in no `repeat`"))
            }
            ("item", ..) if !self.has_item => Err("it reads `item`, and has no `for_each`".into()),
            _ => Ok(()),
        }
    }
}

fn is_path(text: &str) -> bool {
    matches!(
        text.trim().split(['.', '|', ' ']).next(),
        Some("input" | "steps" | "item" | "previous" | "round")
    )
}

/// The paths of `a | b | "text"`, and the JSON that stands in if none has a value.
fn alternatives(mut inside: &str) -> (Vec<&str>, Option<&str>) {
    let mut paths = Vec::new();
    while is_path(inside) {
        let Some((path, rest)) = inside.split_once('|') else {
            return ([paths, vec![inside.trim()]].concat(), None);
        };
        paths.push(path.trim());
        inside = rest;
    }
    (paths, Some(inside))
}

fn constant(literal: &str) -> Result<Value, String> {
    serde_json::from_str(literal).map_err(|_| {
        format!("`{}` is neither a path nor JSON; text needs double quotes", literal.trim())
    })
}

fn value_of(inside: &str, scope: &Value) -> Result<Value, String> {
    let (paths, literal) = alternatives(inside);
    match paths.iter().find_map(|path| look_up(path, scope).ok().filter(|value| !value.is_null())) {
        Some(value) => Ok(value.clone()),
        None => literal
            .map_or_else(|| look_up(paths.last().unwrap_or(&inside), scope).cloned(), constant),
    }
}

/// Each stretch of text, and the path after it. Braces around anything else are text.
fn parts(text: &str) -> Vec<(&str, Option<&str>)> {
    let (mut parts, mut start) = (Vec::new(), 0);
    for (open, _) in text.match_indices("{{") {
        let inside =
            text.get(open + 2..).and_then(|rest| rest.split_once("}}")).map(|(inside, _)| inside);
        if let (Some(inside), Some(before)) =
            (inside.filter(|inside| is_path(inside)), text.get(start..open))
        {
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
