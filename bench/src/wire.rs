//! Just enough blocking line and HTTP/1.1 framing, with no copy of a message on its way in or out.

use std::io::{IoSlice, Read, Write};

use anyhow::{Context, Result, ensure};

const MAX_MESSAGE: usize = 32 << 20;
const MIN_READ: usize = 64 << 10;

pub(crate) struct Reader<R> {
    source: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    chunks: Vec<u8>,
}

/// The parts of an HTTP request's or response's head that the benchmark acts on.
#[derive(Default)]
pub(crate) struct Head {
    pub(crate) first_line: String,
    pub(crate) session: Option<String>,
    pub(crate) event_stream: bool,
    length: usize,
    chunked: bool,
}

impl<R: Read> Reader<R> {
    pub(crate) fn new(source: R) -> Self {
        Self { source, buffer: Vec::new(), start: 0, end: 0, chunks: Vec::new() }
    }

    /// Waits for the next message, and says whether the stream ended in its place.
    pub(crate) fn ended(&mut self) -> Result<bool> {
        Ok(self.start == self.end && self.fill()? == 0)
    }

    pub(crate) fn line(&mut self) -> Result<&[u8]> {
        let mut searched = 0;
        loop {
            let fresh = self.buffer.get(self.start + searched..self.end).unwrap_or_default();
            if let Some(at) = memchr::memchr(b'\n', fresh) {
                return Ok(self.take(searched + at + 1)?.trim_ascii_end());
            }
            searched += fresh.len();
            ensure!(self.fill()? > 0, "the stream closed before the end of a line");
        }
    }

    pub(crate) fn http(&mut self) -> Result<(Head, &[u8])> {
        let head = self.head()?;
        let body = if head.chunked { self.chunked()? } else { self.take(head.length)? };
        Ok((head, body))
    }

    fn head(&mut self) -> Result<Head> {
        let mut head = Head { first_line: str::from_utf8(self.line()?)?.into(), ..Head::default() };
        while let Some((name, value)) = str::from_utf8(self.line()?)?.split_once(':') {
            let value = value.trim();
            if name.eq_ignore_ascii_case("content-length") {
                head.length = value.parse().context("bad Content-Length")?;
            } else if name.eq_ignore_ascii_case("transfer-encoding") {
                head.chunked = true;
            } else if name.eq_ignore_ascii_case("content-type") {
                head.event_stream = value.starts_with("text/event-stream");
            } else if name.eq_ignore_ascii_case("mcp-session-id") {
                head.session = Some(value.into());
            }
        }
        Ok(head)
    }

    fn chunked(&mut self) -> Result<&[u8]> {
        let mut chunks = std::mem::take(&mut self.chunks);
        chunks.clear();
        loop {
            let length = usize::from_str_radix(str::from_utf8(self.line()?)?, 16)?;
            chunks.extend_from_slice(self.take(length)?);
            ensure!(chunks.len() <= MAX_MESSAGE, "a body is over {MAX_MESSAGE} bytes");
            self.line()?;
            if length == 0 {
                self.chunks = chunks;
                return Ok(&self.chunks);
            }
        }
    }

    fn take(&mut self, length: usize) -> Result<&[u8]> {
        while self.end - self.start < length {
            ensure!(self.fill()? > 0, "the stream closed before the end of a body");
        }
        self.start += length;
        Ok(self.buffer.get(self.start - length..self.start).unwrap_or_default())
    }

    fn fill(&mut self) -> Result<usize> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        ensure!(self.end <= MAX_MESSAGE, "a message is over {MAX_MESSAGE} bytes");
        if self.buffer.len() < self.end + MIN_READ {
            self.buffer.resize(self.end + 2 * MIN_READ, 0);
        }
        let read = self.source.read(self.buffer.get_mut(self.end..).unwrap_or_default())?;
        self.end += read;
        Ok(read)
    }
}

/// Writes the parts in one system call where they fit.
pub(crate) fn send<const N: usize>(sink: &mut impl Write, parts: [&[u8]; N]) -> Result<()> {
    let mut slices = parts.map(IoSlice::new);
    let mut rest = slices.as_mut_slice();
    while !rest.is_empty() {
        let written = sink.write_vectored(rest)?;
        ensure!(written > 0, "the stream takes no more bytes");
        IoSlice::advance_slices(&mut rest, written);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_are_the_same_for_any_split() {
        let bytes =
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n\
                      HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nde";
        for at in 0..bytes.len() {
            let mut reader = Reader::new(bytes[..at].chain(&bytes[at..]));
            assert_eq!(reader.http().unwrap().1, b"abc");
            assert_eq!(reader.http().unwrap().1, b"de");
            assert!(reader.ended().unwrap());
        }
    }
}
