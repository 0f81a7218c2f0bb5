//! Steps through JSON that has already been checked.

use super::{Json, string};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    OpenObject,
    OpenArray,
    CloseObject,
    CloseArray,
    Key(Json<'a>),
    /// A string, number, boolean or null.
    Scalar(Json<'a>),
}

pub struct Tokens<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Tokens<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    /// The whole of the next key or value; `None` at the end of the enclosing container.
    pub(crate) fn next_value(&mut self) -> Option<Json<'a>> {
        self.skip(|b| matches!(b, b',' | b':') || b.is_ascii_whitespace());
        let start = self.at;
        let mut depth = 0_usize;
        loop {
            match self.next()? {
                Token::OpenObject | Token::OpenArray => depth += 1,
                Token::CloseObject | Token::CloseArray => depth = depth.checked_sub(1)?,
                Token::Key(value) | Token::Scalar(value) if depth == 0 => return Some(value),
                Token::Key(_) | Token::Scalar(_) => {}
            }
            if depth == 0 {
                return self.text.get(start..self.at).map(Json);
            }
        }
    }

    fn skip(&mut self, skipped: impl Fn(u8) -> bool) {
        while self.peek().is_some_and(&skipped) {
            self.at += 1;
        }
    }

    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        self.skip(|b| matches!(b, b',' | b':') || b.is_ascii_whitespace());
        let start = self.at;
        let first = self.peek()?;
        self.at += 1;
        match first {
            b'{' => return Some(Token::OpenObject),
            b'[' => return Some(Token::OpenArray),
            b'}' => return Some(Token::CloseObject),
            b']' => return Some(Token::CloseArray),
            b'"' => self.at = string::end(self.text.as_bytes(), self.at)?,
            _ => self.skip(|b| b.is_ascii_alphanumeric() || matches!(b, b'.' | b'+' | b'-')),
        }
        let value = Json(self.text.get(start..self.at)?);
        self.skip(|b| b.is_ascii_whitespace());
        Some(match self.peek() {
            Some(b':') => Token::Key(value),
            _ => Token::Scalar(value),
        })
    }
}
