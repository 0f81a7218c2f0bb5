//! The server-sent events framing.

use std::{ops::Range, time::Duration};

use bytes::{Buf, Bytes, BytesMut};

use super::{Received, one_line};
use crate::mcp::{Skim, Skimmer};

/// Room beside the data for an event's field names, id and comments.
const FRAMING_BYTES: usize = 4096;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Event {
    pub(crate) name: Option<Bytes>,
    pub(crate) id: Option<Bytes>,
    pub(crate) retry: Option<Duration>,
    pub(crate) data: Option<Received>,
    /// The bytes that came, unless they hold something that readers could disagree on.
    raw: Option<Bytes>,
}

impl Event {
    pub(crate) fn is_message(&self) -> bool {
        self.name.as_deref().is_none_or(|name| name == b"message" || name.is_empty())
    }

    /// This event as it came.
    pub(crate) fn unchanged(&self, data: Option<Bytes>) -> Bytes {
        self.raw.clone().unwrap_or_else(|| self.with_data(data))
    }

    /// This event with other data, keeping what a client needs to resume.
    pub(crate) fn with_data(&self, data: Option<Bytes>) -> Bytes {
        let retry = self.retry.map(|retry| Bytes::from(retry.as_millis().to_string()));
        let fields = [
            ("event", self.name.clone()),
            ("id", self.id.clone()),
            ("retry", retry),
            ("data", data.map(one_line)),
        ];
        let mut event = Vec::new();
        for (name, value) in fields {
            if let Some(value) = value {
                [name.as_bytes(), b": ", &value, b"\n"]
                    .iter()
                    .for_each(|part| event.extend_from_slice(part));
            }
        }
        event.push(b'\n');
        event.into()
    }
}

pub(crate) fn message(frame: Bytes) -> Bytes {
    Event { name: Some(Bytes::from_static(b"message")), ..Event::default() }.with_data(Some(frame))
}

pub(crate) struct Parser {
    limit: usize,
    /// From the start of the event being read.
    buffer: BytesMut,
    lines: Vec<Range<usize>>,
    line_start: usize,
    searched: usize,
    /// The last line ended in CR, so an LF now is the rest of that line end.
    after_cr: bool,
    at_stream_start: bool,
    oversize: Option<Skimmer>,
    /// Part of the current line has been discarded, so it is not blank.
    line_cut: bool,
}

impl Parser {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            limit,
            buffer: BytesMut::new(),
            lines: Vec::new(),
            line_start: 0,
            searched: 0,
            after_cr: false,
            at_stream_start: true,
            oversize: None,
            line_cut: false,
        }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub(crate) fn next(&mut self) -> Option<Event> {
        if self.at_stream_start {
            if self.buffer.starts_with(BYTE_ORDER_MARK) {
                self.buffer.advance(BYTE_ORDER_MARK.len());
            } else if BYTE_ORDER_MARK.starts_with(&self.buffer) {
                return None;
            }
            self.at_stream_start = false;
        }
        while let Some(line) = self.next_line() {
            let blank = line.is_empty() & !std::mem::take(&mut self.line_cut);
            // A keep-alive comment need not be followed by a blank line.
            let lone_comment = self.lines.is_empty()
                && self.oversize.is_none()
                && self.buffer.get(line.start) == Some(&b':');
            if blank || lone_comment {
                return Some(self.finish());
            }
            self.lines.push(line);
        }
        if self.oversize.is_some() || self.buffer.len() > self.limit + FRAMING_BYTES {
            self.oversize.get_or_insert_default().feed(&self.buffer);
            self.line_cut |= self.line_start < self.buffer.len();
            self.buffer.clear();
            self.lines.clear();
            (self.line_start, self.searched) = (0, 0);
        }
        None
    }

    fn next_line(&mut self) -> Option<Range<usize>> {
        let first = *self.buffer.get(self.searched)?;
        if std::mem::take(&mut self.after_cr) && first == b'\n' {
            self.searched += 1;
            self.line_start += 1;
        }
        let rest = self.buffer.get(self.searched..)?;
        let Some(found) = memchr::memchr2(b'\n', b'\r', rest) else {
            self.searched = self.buffer.len();
            return None;
        };
        let line = self.line_start..self.searched + found;
        let ending = rest.get(found..)?;
        self.after_cr = ending == b"\r";
        self.searched = line.end + if ending.starts_with(b"\r\n") { 2 } else { 1 };
        self.line_start = self.searched;
        Some(line)
    }

    fn finish(&mut self) -> Event {
        let raw = self.buffer.split_to(self.searched).freeze();
        (self.line_start, self.searched) = (0, 0);
        if self.oversize.is_some() || raw.len() > self.limit + FRAMING_BYTES {
            let mut skimmer = self.oversize.take().unwrap_or_default();
            skimmer.feed(&raw);
            self.lines.clear();
            return Event { data: Some(Received::Oversize(skimmer.finish())), ..Event::default() };
        }
        // A reader holds back a final CR until it knows whether an LF follows.
        let mut event =
            Event { raw: (!raw.ends_with(b"\r")).then(|| raw.clone()), ..Event::default() };
        let mut data = Vec::new();
        for line in self.lines.drain(..) {
            let mut value = raw.slice(line);
            let name = value.split_to(memchr::memchr(b':', &value).unwrap_or(value.len()));
            value.advance(if value.starts_with(b": ") { 2 } else { value.len().min(1) });
            match &*name {
                b"data" => data.push(value),
                b"event" => event.name = Some(value),
                b"id" => event.id = Some(value),
                b"retry" => {
                    event.retry = str::from_utf8(&value)
                        .ok()
                        .and_then(|ms| ms.parse().ok())
                        .map(Duration::from_millis)
                }
                b"" => {}
                _ => event.raw = None,
            }
        }
        let data = if data.len() > 1 { Some(data.join(&b'\n').into()) } else { data.pop() };
        event.data = data.map(|data| match data.len() > self.limit {
            true => Received::Oversize(Skim::of(&data)),
            false => Received::Frame(data),
        });
        event
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutants, seeded, split};

    const LIMIT: usize = 60;

    fn parse(pieces: Vec<&[u8]>) -> Vec<Event> {
        let mut parser = Parser::new(LIMIT);
        let mut events = Vec::new();
        for piece in pieces {
            parser.push(piece);
            events.extend(std::iter::from_fn(|| parser.next()));
        }
        events
    }

    fn data(events: Vec<Event>) -> Vec<Received> {
        events.into_iter().filter_map(|event| event.data).collect()
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_damaged_stream_passes_on_no_message_that_was_not_seen(
            stream in mutants("(id: 1\ndata: \\{\"id\":1,\"result\":\"[a-z]{0,50}\"\\}\n\n){1,4}", "\n|\r|\r\n|\u{feff}|data:|data|event: x|retry: 9|:| |\0"),
            cuts in any::<Vec<u8>>(),
        ) {
            let events = parse(split(&stream, &cuts));
            let frame = |event: &Event| match &event.data {
                Some(Received::Frame(frame)) => Some(frame.clone()),
                _ => None,
            };
            // An event that is written anew has its data on one line.
            let frames = |events: &[Event]| events.iter().filter_map(frame).map(one_line).collect::<Vec<_>>();
            let passed_on: Vec<Bytes> = events.iter().map(|event| match frame(event) {
                None if event.data.is_some() => event.with_data(None),
                seen => event.unchanged(seen),
            }).collect();
            prop_assert_eq!(frames(&parse(vec![&passed_on.concat()])), frames(&events));
            prop_assert_eq!(frames(&parse(vec![&stream])), frames(&events));
        }

        #[test]
        fn any_split_gives_the_same_messages_and_so_does_passing_them_on(
            texts in prop::collection::vec(("[a-zé😀]{0,20}", prop::sample::select(vec![1, 1, 1, 900]), any::<bool>()), 0..6),
            end in "\r|\n|\r\n",
            start in "\u{feff}?",
            cuts in any::<Vec<u8>>(),
        ) {
            let mut stream = start;
            let mut expected = Vec::new();
            for (id, (text, times, two_lines)) in texts.iter().enumerate() {
                let gap = if *two_lines { "\n" } else { "" };
                let message = format!(r#"{{"result":"{}",{gap}"id":{id}}}"#, text.repeat(*times));
                let lines = message.replace('\n', &format!("{end}data:"));
                stream += &format!(": ping{end}id: {id}{end}data: {lines}{end}{end}");
                expected.push(match message.len() > LIMIT {
                    true => None,
                    false => Some(Received::Frame(message.into())),
                });
            }
            let frames = |received: Vec<Received>| -> Vec<Option<Received>> {
                received.into_iter().map(|r| Some(r).filter(|r| matches!(r, Received::Frame(_)))).collect()
            };
            let events = parse(split(stream.as_bytes(), &cuts));
            let passed_on: Vec<Bytes> = events.iter().map(|event| match &event.data {
                Some(Received::Frame(frame)) => event.unchanged(Some(frame.clone())),
                _ => event.with_data(None),
            }).collect();
            let again = parse(passed_on.iter().map(|bytes| &**bytes).collect());
            prop_assert_eq!(data(again).len(), expected.iter().flatten().count());
            let received = data(events);
            prop_assert_eq!(&received, &data(parse(vec![stream.as_bytes()])));
            prop_assert_eq!(frames(received), expected);
        }
    }

    #[test]
    fn a_field_that_only_another_reader_would_take_for_data_is_not_passed_on() {
        let events = parse(vec!["\u{feff}\u{feff}data: {}\n\n".as_bytes()]);
        assert_eq!(events[0].unchanged(None), "\n");
    }
}
