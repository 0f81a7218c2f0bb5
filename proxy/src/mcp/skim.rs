//! Finds the id of a message that is too large, too deep or too broken to read, so that its
//! refusal reaches whoever waits. It keeps nothing else, and the id may come last.

use ferrule_engine::json::{Json, Strictness};

use super::Id;
use crate::limits::MAX_ID_BYTES;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Skim {
    pub(crate) id: Option<Id>,
    pub(crate) has_method: bool,
    pub(crate) has_answer: bool,
}

impl Skim {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let mut skimmer = Skimmer::default();
        skimmer.feed(bytes);
        skimmer.finish()
    }

    /// The id of the request that this message answers.
    pub(crate) fn answers(&self) -> Option<&Id> {
        self.id.as_ref().filter(|_| self.has_answer && !self.has_method)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Skimmer {
    found: Skim,
    depth: usize,
    in_string: bool,
    escaped: bool,
    after_id_key: bool,
    /// The top-level key or value being read, while it is short enough to matter.
    token: Vec<u8>,
}

impl Skimmer {
    pub(crate) fn feed(&mut self, mut bytes: &[u8]) {
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = rest;
            if !self.in_string {
                self.structure(byte);
                continue;
            }
            self.keep(byte);
            self.in_string = self.escaped || byte != b'"';
            self.escaped = !self.escaped && byte == b'\\';
            if self.in_string && !self.escaped && !self.is_keeping() {
                let next = memchr::memchr2(b'"', b'\\', bytes);
                bytes = next.and_then(|at| bytes.get(at..)).unwrap_or_default();
            }
        }
    }

    pub(crate) fn finish(self) -> Skim {
        self.found
    }

    fn structure(&mut self, byte: u8) {
        match (byte, self.depth) {
            (b'{' | b'[', _) => self.depth += 1,
            (_, 0) => {}
            (b':', 1) => {
                let key = self.read_token(|key| key.as_str().map(String::from)).unwrap_or_default();
                self.after_id_key = key == "id";
                self.found.has_method |= key == "method";
                self.found.has_answer |= key == "result" || key == "error";
            }
            (b',' | b'}', 1) => {
                let id = self.read_token(Id::read);
                if std::mem::take(&mut self.after_id_key) && self.found.id.is_none() {
                    self.found.id = id;
                }
                self.depth -= usize::from(byte == b'}');
            }
            (b'}' | b']', _) => self.depth -= 1,
            _ => {
                self.in_string = byte == b'"';
                self.keep(byte);
            }
        }
    }

    fn read_token<T>(&mut self, read: impl FnOnce(Json<'_>) -> Option<T>) -> Option<T> {
        let value = Json::parse(&self.token, Strictness::LENIENT).ok().and_then(read);
        self.token.clear();
        value
    }

    fn is_keeping(&self) -> bool {
        self.depth == 1 && self.token.len() <= MAX_ID_BYTES
    }

    fn keep(&mut self, byte: u8) {
        if self.is_keeping() {
            self.token.push(byte);
        }
    }
}
