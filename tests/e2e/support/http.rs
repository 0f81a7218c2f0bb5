//! Just enough HTTP/1.1 for both ends. A library would mend, join or refuse the very bytes that
//! the tests need to send and see.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::wait::PATIENCE;

/// The first line and the headers of a request or a response.
#[derive(Clone, Debug, Default)]
pub(crate) struct Head {
    pub(crate) line: String,
    pub(crate) headers: Vec<(String, String)>,
}

impl Head {
    pub(crate) fn read(from: &mut impl BufRead) -> Option<Self> {
        let mut head = Self { line: read_line(from)?, headers: Vec::new() };
        while let Some((name, value)) = read_line(from)?.split_once(':') {
            head.headers.push((name.to_ascii_lowercase(), value.trim().to_owned()));
        }
        Some(head)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// Replaces the header of this lower-case name.
    pub(crate) fn with(self, name: &str, value: &str) -> Self {
        self.without(name).plus(name, value)
    }

    pub(crate) fn plus(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub(crate) fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(key, _)| key != name);
        self
    }

    pub(crate) fn write(&self, to: &mut impl Write) -> io::Result<()> {
        let lines = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n"));
        to.write_all(format!("{}\r\n{}\r\n", self.line, lines.collect::<String>()).as_bytes())
    }
}

fn read_line(from: &mut impl BufRead) -> Option<String> {
    let mut line = String::new();
    from.read_line(&mut line).ok()?;
    Some(line.strip_suffix('\n')?.trim_end_matches('\r').to_owned())
}

/// A body with a length or in chunks, as a reader that ends where the body does.
pub(crate) struct Body<R> {
    from: R,
    left: usize,
    more_chunks: bool,
}

impl<R: BufRead> Body<R> {
    pub(crate) fn new(head: &Head, from: R) -> Self {
        let left = head.get("content-length").map_or(0, |length| length.parse().unwrap());
        Self { from, left, more_chunks: head.get("transfer-encoding") == Some("chunked") }
    }
}

impl<R: BufRead> Read for Body<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.left == 0 && self.more_chunks {
            let line = read_line(&mut self.from).ok_or(io::ErrorKind::UnexpectedEof)?;
            if !line.is_empty() {
                self.left = usize::from_str_radix(&line, 16).unwrap();
                self.more_chunks = self.left > 0 || read_line(&mut self.from).is_none();
            }
        }
        let count = (&mut self.from).take(self.left as u64).read(buffer)?;
        self.left -= count;
        Ok(count)
    }
}

/// Sends a request on a connection of its own.
pub(crate) fn send(address: SocketAddr, head: Head, body: &[u8]) -> Pending {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let framed = head.get("content-length").or(head.get("transfer-encoding")).is_some();
    let head = if framed { head } else { head.plus("content-length", &body.len().to_string()) };
    // A refusal may come, and the connection close, before the request is through.
    let _ = head.write(&mut stream).and_then(|()| stream.write_all(body));
    Pending(stream)
}

/// The status and the body.
pub(crate) fn get(address: SocketAddr, path: &str) -> (u16, String) {
    let head = Head { line: format!("GET {path} HTTP/1.1"), headers: Vec::new() }
        .plus("host", "localhost");
    let mut response = send(address, head, b"").response();
    (response.status, response.message().unwrap_or_default())
}

/// A request whose response is still to be read.
pub(crate) struct Pending(pub(super) TcpStream);

impl Pending {
    pub(crate) fn has_begun(&self) -> bool {
        has_news(&self.0)
    }

    #[track_caller]
    pub(crate) fn response(self) -> Response {
        Response::read(self.0).expect("no HTTP response")
    }
}

/// Whether the other side has written or hung up.
pub(super) fn has_news(socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).unwrap();
    let peeked = socket.peek(&mut [0]);
    socket.set_nonblocking(false).unwrap();
    !peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) head: Head,
    body: BufReader<Body<BufReader<TcpStream>>>,
}

impl Response {
    pub(crate) fn read(stream: TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let head = Head::read(&mut reader)?;
        let status = head.line.split(' ').nth(1)?.parse().ok()?;
        Some(Self { status, body: BufReader::new(Body::new(&head, reader)), head })
    }

    /// Reads an event stream up to its next comment. No message may come first.
    #[track_caller]
    pub(crate) fn wait_for_comment(&mut self) {
        loop {
            let line = read_line(&mut self.body).expect("the stream ended or stayed silent");
            assert!(!line.contains('{'), "a message came in place of a comment: {line}");
            if line.starts_with(':') {
                return;
            }
        }
    }

    pub(crate) fn rest(&mut self) -> String {
        std::io::read_to_string(&mut self.body).unwrap()
    }

    /// The next event's data, or all that is left of any other body.
    pub(crate) fn message(&mut self) -> Option<String> {
        let mut message = String::new();
        if !self.head.get("content-type").unwrap_or_default().starts_with("text/event-stream") {
            self.body.read_to_string(&mut message).ok()?;
            return (!message.is_empty()).then_some(message);
        }
        loop {
            let line = read_line(&mut self.body)?;
            if let Some(data) = line.strip_prefix("data:") {
                message += if message.is_empty() { "" } else { "\n" };
                message += data.strip_prefix(' ').unwrap_or(data);
            } else if line.is_empty() && !message.is_empty() {
                return Some(message);
            }
        }
    }
}
