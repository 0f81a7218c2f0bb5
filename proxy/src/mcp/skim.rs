//! Finds the id of a message that is too large, too deep or too broken to read, so that its
//! refusal reaches whoever waits. It keeps nothing else, and the id may come last.

use ferrule_engine::json::{Json, Strictness};

use super::Id;
use crate::limits::{MAX_BATCH, MAX_ID_BYTES};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Skim {
    pub(crate) requests: Vec<Id>,
    /// The ids of the requests that it answers.
    pub(crate) answers: Vec<Id>,
    pub(crate) is_batch: bool,
}

impl Skim {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let mut skimmer = Skimmer::default();
        skimmer.feed(bytes);
        skimmer.finish()
    }
}

#[derive(Debug, Default)]
struct Envelope {
    id: Option<Id>,
    has_method: bool,
    has_answer: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Skimmer {
    found: Skim,
    envelope: Envelope,
    /// Within one message; a batch's brackets do not count.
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

    pub(crate) fn finish(mut self) -> Skim {
        self.end_message();
        self.found
    }

    fn end_message(&mut self) {
        let Envelope { id, has_method, has_answer } = std::mem::take(&mut self.envelope);
        let ids = if has_answer && !has_method {
            &mut self.found.answers
        } else {
            &mut self.found.requests
        };
        ids.extend(id.filter(|_| ids.len() < MAX_BATCH));
    }

    fn structure(&mut self, byte: u8) {
        match (byte, self.depth) {
            (b'[', 0) => self.found.is_batch = true,
            (b'{' | b'[', _) => self.depth += 1,
            (_, 0) => {}
            (b':', 1) => {
                let key = self.read_token(|key| key.as_str().map(String::from)).unwrap_or_default();
                self.after_id_key = key == "id";
                self.envelope.has_method |= key == "method";
                self.envelope.has_answer |= key == "result" || key == "error";
            }
            (b',' | b'}', 1) => {
                let id = self.read_token(Id::read);
                if std::mem::take(&mut self.after_id_key) && self.envelope.id.is_none() {
                    self.envelope.id = id;
                }
                if byte == b'}' {
                    self.depth = 0;
                    self.end_message();
                }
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
