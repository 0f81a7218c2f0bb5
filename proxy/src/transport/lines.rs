//! The stdio framing: one message a line.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter};

use super::{Received, one_line};
use crate::mcp::{Skim, Skimmer};

const READ_BYTES: usize = 64 << 10;

pub(super) struct Lines {
    buffer: BytesMut,
    /// How much of the buffer is known to hold no line end.
    searched: usize,
    limit: usize,
    oversize: Option<Skimmer>,
}

impl Lines {
    pub(super) fn new(limit: usize) -> Self {
        Self { buffer: BytesMut::new(), searched: 0, limit, oversize: None }
    }

    /// The next line that is not blank; `None` at the end of the input.
    pub(super) async fn read(
        &mut self,
        input: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<Option<Received>> {
        loop {
            if let Some(received) = self.next() {
                return Ok(Some(received));
            }
            if self.buffer.is_empty() || self.buffer.capacity() - self.buffer.len() < READ_BYTES / 8
            {
                self.buffer.reserve(READ_BYTES);
            }
            if input.read_buf(&mut self.buffer).await? == 0 {
                self.buffer.extend_from_slice(b"\n");
                return Ok(self.next());
            }
        }
    }

    fn next(&mut self) -> Option<Received> {
        while let Some(found) = memchr::memchr(b'\n', self.buffer.get(self.searched..)?) {
            let mut line = self.buffer.split_to(self.searched + found + 1).freeze();
            self.searched = 0;
            line.truncate(line.len() - if line.ends_with(b"\r\n") { 2 } else { 1 });
            if let Some(mut skimmer) = self.oversize.take() {
                skimmer.feed(&line);
                return Some(Received::Oversize(skimmer.finish()));
            }
            if line.len() > self.limit {
                return Some(Received::Oversize(Skim::of(&line)));
            }
            // Windows tools start their output with a byte-order mark.
            if line.starts_with("\u{feff}".as_bytes()) {
                line.advance(3);
            }
            if !line.trim_ascii().is_empty() {
                return Some(Received::Frame(line));
            }
        }
        if self.oversize.is_some() || self.buffer.len() > self.limit + b"\r".len() {
            self.oversize.get_or_insert_default().feed(&self.buffer);
            self.buffer.clear();
        }
        self.searched = self.buffer.len();
        None
    }
}

/// Small frames that wait together leave in one write, as waking the reader costs more than a call.
pub(super) struct Writer<W>(BufWriter<W>);

impl<W: AsyncWrite + Unpin> Writer<W> {
    pub(super) fn new(output: W) -> Self {
        Self(BufWriter::new(output))
    }

    /// With `more_follows`, the frame may stay here until the next write or flush.
    pub(super) async fn write(&mut self, frame: Bytes, more_follows: bool) -> io::Result<()> {
        self.0.write_all_buf(&mut Buf::chain(one_line(frame), &b"\n"[..])).await?;
        if more_follows { Ok(()) } else { self.flush().await }
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        self.0.flush().await
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutants, seeded, split};

    const LIMIT: usize = 40;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_damaged_stream_is_framed_alike_under_any_split(
            stream in mutants("(\\{\"id\":1,\"result\":\"[a-z]{0,30}\"\\}\n){1,4}", "\n|\r|\r\n|\u{feff}|\"|\\|{|}| "),
            cuts in any::<Vec<u8>>(),
        ) {
            let frame = |pieces: Vec<&[u8]>| {
                let (mut framer, mut received) = (Lines::new(LIMIT), Vec::new());
                for piece in pieces {
                    framer.buffer.extend_from_slice(piece);
                    received.extend(std::iter::from_fn(|| framer.next()));
                }
                received
            };
            prop_assert_eq!(frame(split(&stream, &cuts)), frame(vec![&stream]));
        }

        #[test]
        fn any_split_gives_the_same_lines(
            lines in prop::collection::vec(("[a-zé😀]{0,24}", "\r?\n{1,2}"), 0..8),
            cuts in any::<Vec<u8>>(),
        ) {
            let mut stream = String::new();
            let mut expected = Vec::new();
            for (id, (text, end)) in lines.iter().enumerate() {
                let line = format!(r#"{{"result":"{text}","id":{id}}}"#);
                stream += &format!("{line}{end}");
                expected.push(match line.len() > LIMIT {
                    true => Received::Oversize(Skim::of(line.as_bytes())),
                    false => Received::Frame(line.into()),
                });
            }
            let mut framer = Lines::new(LIMIT);
            let mut received = Vec::new();
            for piece in split(stream.as_bytes(), &cuts) {
                framer.buffer.extend_from_slice(piece);
                received.extend(std::iter::from_fn(|| framer.next()));
                prop_assert!(framer.buffer.len() <= LIMIT + 1);
            }
            prop_assert_eq!(received, expected);
        }
    }

    #[tokio::test]
    async fn a_carriage_return_cannot_start_a_second_message() {
        let mut written = Vec::new();
        Writer::new(&mut written)
            .write("{\"a\":\r{\"method\":\"x\"}\r\n}\n".into(), false)
            .await
            .unwrap();
        assert_eq!(written, b"{\"a\": {\"method\":\"x\"}  }\n");
    }
}
