//! JSON as editors allow it: with comments, and with a comma after the last item.

use std::{borrow::Cow, ops::Range};

use jsonc_parser::{Scanner, ScannerOptions, tokens::Token};

/// With spaces in place of both, so that all else stays where it was. Other text is left as it is.
pub fn plain_json(text: &str) -> Cow<'_, str> {
    let Some(extras) = extras(text).filter(|extras| !extras.is_empty()) else { return text.into() };
    let mut bytes = text.as_bytes().to_vec();
    for extra in extras {
        bytes
            .get_mut(extra)
            .into_iter()
            .flatten()
            .filter(|b| !b"\r\n".contains(b))
            .for_each(|b| *b = b' ');
    }
    String::from_utf8(bytes).map_or(text.into(), Cow::Owned)
}

/// `None` for YAML, in which `//` can be part of a value.
fn extras(text: &str) -> Option<Vec<Range<usize>>> {
    text.trim_start().strip_prefix(['{', '[', '/'])?;
    let (mut scanner, mut extras, mut comma) =
        (Scanner::new(text, &ScannerOptions::default()), Vec::new(), None);
    while let Some(token) = scanner.scan().ok()? {
        let span = scanner.token_start()..scanner.token_end();
        match token {
            Token::Word(_) => return None,
            Token::CommentLine(_) | Token::CommentBlock(_) => extras.push(span),
            Token::Comma => comma = Some(span),
            Token::CloseBrace | Token::CloseBracket => extras.extend(comma.take()),
            _ => comma = None,
        }
    }
    Some(extras)
}
