//! The calls that are sent, and the check of each reply.

use anyhow::{Context, Result, ensure};
use memchr::memmem;
use serde_json::Value;

const TEXT_OPENS: &[u8] = br#""text":""#;
/// Ends every payload, so that its end is found without scanning megabytes of escapes.
const TEXT_ENDS: &str = " EOT";
/// Call ids count up from here, which keeps their width, and so a request's size, fixed.
pub(crate) const FIRST_ID: u64 = 1_000_000_000;

const LINES: [&str; 8] = [
    "fn parse_@(input: &str) -> Result<Vec<u8>, Error> {\n",
    "\tlet @ = lookup(\"@\").ok_or(Error::Missing)?;\n",
    "\tif @.len() > limit { return Err(\"@ is too long\".into()); }\n}\n\n",
    "/// Returns the @ of each @, or nothing when the list is empty.\n",
    "The @ was moved last week — see the “@” section of the café's notes.\n",
    "\twriteln!(out, \"{}\\t{}\\n\", @.name, @.count)?;\n",
    "- Keep one @ per folder, as in C:\\work\\@ or docs/@.md\n",
    "\tfor item in @.iter().filter(|item| item.ready) { total += item.size; }\n",
];
const WORDS: [&str; 8] =
    ["header", "invoice", "route", "window", "record", "batch", "cursor", "summary"];

/// Makes `tools/call` requests of one exact size, no two with the same arguments.
pub(crate) struct Calls {
    tool: &'static str,
    /// The JSON-escaped text that follows each call's own stamp.
    payload: Vec<u8>,
}

impl Calls {
    pub(crate) fn new(tool: &'static str, size: usize) -> Self {
        let mut calls = Self { tool, payload: Vec::new() };
        let envelope =
            calls.opening(FIRST_ID).len() + calls.rest().map(<[u8]>::len).iter().sum::<usize>();
        calls.payload = payload(size.saturating_sub(envelope + TEXT_ENDS.len()));
        calls
    }

    /// The part of a request that differs between calls.
    pub(crate) fn opening(&self, id: u64) -> String {
        format!(
            r#"{{"jsonrpc":"2.0","id":{id},"method":"tools/call","params":{{"name":"{}","arguments":{{"text":"{}"#,
            self.tool,
            stamp(id)
        )
    }

    pub(crate) fn rest(&self) -> [&[u8]; 2] {
        [&self.payload, br#""}}}"#]
    }

    /// Returns a reply's id, provided that it holds the very text which was sent under that id.
    pub(crate) fn check(&self, reply: &[u8]) -> Result<u64> {
        self.echoed_id(reply).with_context(|| format!("wrong reply {}", excerpt(reply)))
    }

    fn echoed_id(&self, reply: &[u8]) -> Result<u64> {
        let (envelope, text) = split(reply)?;
        let id = envelope.get("id").and_then(Value::as_u64).context("it has no id")?;
        let succeeded = envelope.pointer("/result/content/0/text").is_some_and(|text| text == "")
            && envelope.pointer("/result/isError").is_none_or(|flag| flag == false);
        ensure!(succeeded, "it is not the tool's result");
        let payload = text.strip_prefix(stamp(id).as_bytes());
        ensure!(payload == Some(&self.payload), "its text is not its request's");
        Ok(id)
    }
}

/// Cuts the payload, if any, out of a message, and parses the little that is left.
pub(crate) fn split(message: &[u8]) -> Result<(Value, &[u8])> {
    let cut = || {
        let (front, tail) = message
            .split_at_checked(memmem::rfind(message, TEXT_ENDS.as_bytes())? + TEXT_ENDS.len())?;
        let (head, text) =
            front.split_at_checked(memmem::find(front, TEXT_OPENS)? + TEXT_OPENS.len())?;
        Some((head, text, tail))
    };
    let (head, text, tail) = cut().unwrap_or((message, &[], &[]));
    Ok((serde_json::from_slice(&[head, tail].concat())?, text))
}

/// The start of someone else's output, safe to print.
pub(crate) fn excerpt(bytes: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(bytes.get(..400).unwrap_or(bytes)))
}

fn stamp(id: u64) -> String {
    format!(r"// rev {id:010x}\n")
}

/// `length` bytes of escaped source code and prose, the same on every run, then the end mark.
fn payload(length: usize) -> Vec<u8> {
    let mut state = 1_u64;
    let mut pick = |choices: &[&'static str; 8]| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        choices.get((state >> 61) as usize).copied().unwrap_or_default()
    };
    let mut text = String::with_capacity(length + TEXT_ENDS.len());
    'full: loop {
        for character in pick(&LINES).replace('@', pick(&WORDS)).chars() {
            let mut bytes = [0; 4];
            let escaped = match character {
                '\n' => r"\n",
                '\t' => r"\t",
                '"' => r#"\""#,
                '\\' => r"\\",
                plain => plain.encode_utf8(&mut bytes),
            };
            if text.len() + escaped.len() > length {
                break 'full;
            }
            text.push_str(escaped);
        }
    }
    text.push_str(&" ".repeat(length - text.len()));
    (text + TEXT_ENDS).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(calls: &Calls, id: u64) -> Vec<u8> {
        [calls.opening(id).as_bytes(), &calls.rest().concat()].concat()
    }

    #[test]
    fn requests_are_json_of_the_exact_size_and_differ() {
        for size in [200, 201, 64 << 10] {
            let calls = Calls::new("bench/echo", size);
            assert_eq!(request(&calls, FIRST_ID).len(), size);
            let params = |id| {
                serde_json::from_slice::<Value>(&request(&calls, id)).unwrap()["params"].take()
            };
            assert_ne!(params(FIRST_ID), params(FIRST_ID + 1));
        }
    }

    #[test]
    fn only_the_true_echo_passes() {
        let calls = Calls::new("echo", 2000);
        let request = request(&calls, FIRST_ID);
        let reply = crate::echo::answer(&request).unwrap().unwrap();
        let reply = String::from_utf8(reply.parts().concat()).unwrap();
        assert_eq!(calls.check(reply.as_bytes()).unwrap(), FIRST_ID);
        for (right, wrong) in [
            ("1000000000", "1000000001"),
            (r"\t", r"\n"),
            (" EOT", " EOT and more"),
            ("\"result\"", "\"error\""),
            ("}]", "}],\"isError\":true"),
        ] {
            assert!(calls.check(reply.replacen(right, wrong, 1).as_bytes()).is_err(), "{wrong}");
        }
    }
}
