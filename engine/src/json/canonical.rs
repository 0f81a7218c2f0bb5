//! A hash of what a value means: the same for any key order, spacing or choice of escapes.
//!
//! Numbers count as they are written. RFC 8785 would round them to doubles, and then two calls
//! that differ in a 64-bit id would share a hash, and with it an approval.

use sha2::{Digest as _, Sha256};

use super::{Json, Token, Tokens, string};
use crate::Digest;

// Bytes that UTF-8 never uses, so that no text can pass for structure.
const STRING: u8 = 0xf9;
const LITERAL: u8 = 0xfa;
const ARRAY: u8 = 0xfb;
const OBJECT: u8 = 0xfc;
const END: u8 = 0xff;

impl Json<'_> {
    /// The hash of this value under `labels`, which say what it is the value of.
    pub fn digest(self, labels: &[&str]) -> Digest {
        let mut hasher = Sha256::new();
        for label in labels {
            hasher.update(label);
            hasher.update([END]);
        }
        let mut tokens = self.tokens();
        if let Some(first) = tokens.next() {
            feed(&mut hasher, first, &mut tokens);
        }
        hasher.into()
    }
}

/// Each member is hashed alone and the hashes are sorted, so the text is read only once.
fn feed(hasher: &mut Sha256, first: Token<'_>, tokens: &mut Tokens<'_>) {
    match first {
        Token::OpenArray => {
            hasher.update([ARRAY]);
            while let Some(item) = tokens.next().filter(|token| *token != Token::CloseArray) {
                feed(hasher, item, tokens);
            }
        }
        Token::OpenObject => {
            let mut members = Vec::new();
            while let Some(key @ Token::Key(_)) = tokens.next() {
                let mut member = Sha256::new();
                feed(&mut member, key, tokens);
                if let Some(value) = tokens.next() {
                    feed(&mut member, value, tokens);
                }
                members.push(Digest::from(member));
            }
            members.sort_unstable();
            hasher.update([OBJECT]);
            hasher.update((members.len() as u64).to_be_bytes());
            members.iter().for_each(|member| hasher.update(member.0));
        }
        Token::Key(value) | Token::Scalar(value) => feed_scalar(hasher, value),
        Token::CloseArray | Token::CloseObject => {}
    }
    hasher.update([END]);
}

fn feed_scalar(hasher: &mut Sha256, value: Json<'_>) {
    let Some(inside) = value.inside_quotes() else {
        hasher.update([LITERAL]);
        return hasher.update(value.text());
    };
    hasher.update([STRING]);
    string::normalize(inside, |piece| hasher.update(piece));
}
