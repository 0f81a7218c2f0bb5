//! Every string of a JSON value, keys too, at any depth and in one pass.

use std::{borrow::Cow, fmt::Write};

use crate::json::{Json, Token};

pub(crate) struct Leaf<'a, 'p> {
    pub(crate) json: Json<'a>,
    /// A string's characters, or a number as it is written.
    pub(crate) text: &'p str,
    pub(crate) is_key: bool,
    path: &'p [Step<'a>],
}

enum Step<'a> {
    Key(Cow<'a, str>),
    Index(usize),
}

impl Leaf<'_, '_> {
    /// The key of the nearest object: that of its list, for an item.
    pub(crate) fn key(&self) -> &str {
        let key = self
            .path
            .iter()
            .rev()
            .find_map(|step| if let Step::Key(key) = step { Some(&**key) } else { None });
        key.unwrap_or_default()
    }

    /// Whether it is a top-level member, or an item of one.
    pub(crate) fn is_near_top(&self) -> bool {
        matches!(self.path, [_] | [_, Step::Index(_)])
    }

    pub(crate) fn pointer(&self) -> String {
        let mut pointer = String::new();
        for step in self.path {
            let _ = match step {
                Step::Key(key) => write!(
                    pointer,
                    "/{}",
                    crate::redact::text(key).replace('~', "~0").replace('/', "~1")
                ),
                Step::Index(index) => write!(pointer, "/{index}"),
            };
        }
        pointer
    }
}

pub(crate) fn for_each<'a>(json: Json<'a>, mut visit: impl FnMut(&Leaf<'a, '_>)) {
    let mut path: Vec<Step<'a>> = Vec::with_capacity(8);
    for token in json.tokens() {
        match token {
            Token::OpenObject => path.push(Step::Key(Cow::Borrowed(""))),
            Token::OpenArray => path.push(Step::Index(0)),
            Token::CloseObject | Token::CloseArray => _ = path.pop(),
            Token::Key(json) => {
                path.pop();
                path.push(Step::Key(json.as_str().unwrap_or_default()));
                if let Some(Step::Key(text)) = path.last() {
                    visit(&Leaf { json, text, is_key: true, path: &path });
                }
            }
            Token::Scalar(json) => {
                let text = json.as_str().unwrap_or(Cow::Borrowed(json.text()));
                visit(&Leaf { json, text: &text, is_key: false, path: &path });
            }
        }
        if let (
            Token::Scalar(_) | Token::CloseObject | Token::CloseArray,
            Some(Step::Index(index)),
        ) = (token, path.last_mut())
        {
            *index += 1;
        }
    }
}
