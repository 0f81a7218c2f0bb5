//! Copies of text and JSON with their secrets replaced by `[REDACTED:kind]`.

mod fit;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::{
    json::{self, Json, Token},
    secrets::{self, Kind, Kinds, Secret},
};

/// A name or a message, without secrets.
pub fn text(text: &str) -> Cow<'_, str> {
    replace(text, &secrets::find(text, Kinds::ALL))
}

/// Arguments for the record: one line of JSON without secrets, of at most `max_bytes` (or 64, if
/// that is more). What does not fit gives way to `[CUT:n bytes]`, the largest values first.
pub fn arguments(json: Json<'_>, max_bytes: usize) -> Box<RawValue> {
    let room = max_bytes.max(fit::SMALLEST_ROOM);
    raw(Redactor::new(Reader::Record).fit(json, room, 0).unwrap_or_default())
}

/// Arguments for a person who must judge the call: all of them, with only credentials masked,
/// and of those only what could not also be a command.
pub fn for_approval(json: Json<'_>) -> Box<RawValue> {
    raw(Redactor::new(Reader::Approver).whole(json))
}

fn raw(json: String) -> Box<RawValue> {
    RawValue::from_string(json).unwrap_or_default()
}

fn quoted_marker(kind: Kind) -> String {
    format!("\"[REDACTED:{}]\"", kind.name())
}

pub(crate) fn replace<'a>(text: &'a str, secrets: &[Secret]) -> Cow<'a, str> {
    if secrets.is_empty() {
        return Cow::Borrowed(text);
    }
    let mut out = String::with_capacity(text.len());
    let mut copied = 0;
    for Secret { kind, range } in secrets {
        out.push_str(text.get(copied..range.start).unwrap_or_default());
        out.extend(["[REDACTED:", kind.name(), "]"]);
        copied = range.end;
    }
    out.push_str(text.get(copied..).unwrap_or_default());
    Cow::Owned(out)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    Record,
    Approver,
}

struct Redactor {
    reader: Reader,
    changed_keys: usize,
}

impl Redactor {
    fn new(reader: Reader) -> Self {
        Self { reader, changed_keys: 0 }
    }

    /// Copies a value token by token, so depth costs no stack.
    fn whole(&mut self, json: Json<'_>) -> String {
        let mut out = String::with_capacity(json.text().len());
        let mut tokens = json.tokens();
        // The kind that the last token gave to the next: a key, or a flag in a list of arguments.
        let mut announced = None;
        let mut is_member = false;
        loop {
            let named = announced.take();
            let token = match named {
                Some(_) if is_member && self.reader == Reader::Record => {
                    tokens.next_value().map(Token::Scalar)
                }
                _ => tokens.next(),
            };
            let Some(token) = token else { return out };
            let closes = matches!(token, Token::CloseObject | Token::CloseArray);
            if !closes && !matches!(out.as_bytes().last(), None | Some(b'{' | b'[' | b':')) {
                out.push(',');
            }
            match token {
                Token::OpenObject => out.push('{'),
                Token::OpenArray => out.push('['),
                Token::CloseObject => out.push('}'),
                Token::CloseArray => out.push(']'),
                Token::Key(key) => {
                    let name = key.as_str().unwrap_or_default();
                    announced = secrets::kind_named(&name);
                    match self.without_secrets(&name) {
                        Some(changed) => out.push_str(&self.distinct_key(json::quote(&changed))),
                        None => out.push_str(key.text()),
                    }
                    out.push(':');
                }
                Token::Scalar(value) => {
                    announced = if is_member { None } else { flag_kind(value) };
                    out.push_str(
                        &self.masked(named, value).map_or_else(|| self.scalar(value), Cow::Owned),
                    );
                }
            }
            is_member = matches!(token, Token::Key(_));
        }
    }

    /// The marker for a value whose name says that it is secret.
    fn masked(&self, named: Option<Kind>, value: Json<'_>) -> Option<String> {
        let kind = named?;
        let hidden = match (value.kind(), self.reader) {
            (json::Kind::Null | json::Kind::Bool, _) => false,
            (_, Reader::Record) => value.text() != "\"\"",
            (_, Reader::Approver) => {
                let text = value.as_str().unwrap_or(Cow::Borrowed(value.text()));
                let is_place = text.starts_with(['/', '~', '.', '-']) || text.contains("://");
                Kinds::CREDENTIALS.contains(kind)
                    && !text.is_empty()
                    && !is_place
                    && secrets::is_inert(text.as_bytes())
            }
        };
        hidden.then(|| quoted_marker(kind))
    }

    fn scalar<'a>(&self, value: Json<'a>) -> Cow<'a, str> {
        let text = value.as_str().unwrap_or(Cow::Borrowed(value.text()));
        // Some writers give every number a fraction.
        let text =
            text.strip_suffix(".0").filter(|_| value.kind() == json::Kind::Number).unwrap_or(&text);
        self.without_secrets(text)
            .map_or(Cow::Borrowed(value.text()), |changed| json::quote(&changed).into())
    }

    /// `None` if there are none.
    fn without_secrets(&self, text: &str) -> Option<String> {
        const SHORTEST_SECRET: usize = "a@b.cd".len();
        let found = match self.reader {
            _ if text.len() < SHORTEST_SECRET => return None,
            Reader::Record => secrets::find(text, Kinds::ALL),
            Reader::Approver => secrets::find_inert(text, Kinds::CREDENTIALS),
        };
        (!found.is_empty()).then(|| replace(text, &found).into_owned())
    }

    /// Numbers changed keys from the second on, since a reader keeps only one of two alike.
    fn distinct_key(&mut self, mut quoted: String) -> String {
        self.changed_keys += 1;
        if self.changed_keys > 1 {
            quoted.insert_str(quoted.len() - 1, &format!("#{}", self.changed_keys));
        }
        quoted
    }
}

/// The kind of the item after this one, as in `["--token", "…"]`.
fn flag_kind(item: Json<'_>) -> Option<Kind> {
    let name = item.text().strip_prefix("\"--")?.strip_suffix('"')?;
    let is_flag = name.len() <= 64 && !name.starts_with("no-") && !name.contains([' ', '=']);
    secrets::kind_named(name).filter(|_| is_flag)
}
