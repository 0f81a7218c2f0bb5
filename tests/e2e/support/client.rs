//! The agent's end: sends exact bytes, and collects all that comes back on any stream.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::ChildStdin;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use super::http::{self, Head, Pending, Response};
use super::message::{notification, raw, string};
use super::wait::PATIENCE;
use super::{Front, Proxy, Route};

pub(crate) struct Client {
    route: Route,
    link: Link,
    pub(crate) session: Option<String>,
    pub(crate) token: Option<String>,
    pub(crate) path: &'static str,
    /// What `initialize` declares.
    pub(crate) capabilities: &'static str,
    inbox: Receiver<String>,
}

enum Link {
    Stdio(Option<ChildStdin>),
    Http { address: SocketAddr, deliver: Sender<String>, connections: Vec<TcpStream> },
}

impl Client {
    /// Connects, with the handshake if the revision has one.
    pub(crate) fn connect(proxy: &mut Proxy, route: Route) -> Self {
        let mut client = Self::attach(proxy, route);
        if !route.is_modern() {
            client.initialize();
        }
        client
    }

    /// Connects and sends nothing.
    pub(crate) fn attach(proxy: &mut Proxy, route: Route) -> Self {
        let (deliver, inbox) = channel();
        let link = match route.front {
            Front::Http => Link::Http { address: proxy.address(), deliver, connections: vec![] },
            Front::Stdio => {
                let stdout = BufReader::new(proxy.process.child.stdout.take().unwrap());
                thread::spawn(move || stdout.lines().try_for_each(|l| deliver.send(l.ok()?).ok()));
                Link::Stdio(proxy.process.child.stdin.take())
            }
        };
        Self {
            route,
            link,
            session: None,
            token: None,
            path: "/mcp",
            capabilities: r#"{"sampling":{}}"#,
            inbox,
        }
    }

    pub(crate) fn initialize_request(&self) -> String {
        let revision = self.route.revision;
        let about = format!(
            r#""capabilities":{},"clientInfo":{{"name":"test","version":"1"}}"#,
            self.capabilities
        );
        self.route.request(0, "initialize", &format!(r#""protocolVersion":"{revision}",{about}"#))
    }

    pub(crate) fn initialize(&mut self) {
        let (request, initialized) =
            (self.initialize_request(), notification("notifications/initialized", "{}"));
        let answer = if self.route.listens() {
            self.session = None;
            let head = self.head(&request).without("mcp-protocol-version");
            let mut response = self.exchange(head, &request);
            self.session = response.head.get("mcp-session-id").map(str::to_owned);
            response.message().unwrap_or_default()
        } else {
            self.ask(&request)
        };
        assert!(raw(&answer, &["result", "protocolVersion"]).is_some(), "initialize: {answer}");
        if self.route.listens() {
            assert_eq!(self.post(&initialized).status, 202);
        } else {
            self.send(&initialized);
        }
    }

    /// The request line and headers with which a well-behaved client posts `body`.
    pub(crate) fn head(&self, body: &str) -> Head {
        let head = self.bare_head("POST").plus("content-type", "application/json");
        if !self.route.is_modern() {
            return head;
        }
        // A body too broken to read is presented as the allowed call that it might be taken for.
        let method = string(body, &["method"]).unwrap_or("tools/call".into());
        let head = head.plus("mcp-method", &method);
        match string(body, &["params", "name"]).or_else(|| string(body, &["params", "uri"])) {
            Some(name) => head.plus("mcp-name", &name),
            None if method == "tools/call" => head.plus("mcp-name", "echo"),
            None => head,
        }
    }

    pub(crate) fn bare_head(&self, method: &str) -> Head {
        let mut head =
            Head { line: format!("{method} {} HTTP/1.1", self.path), headers: Vec::new() }
                .plus("host", &self.address().to_string())
                .plus("accept", "application/json, text/event-stream");
        if self.route.revision >= "2025-06-18" {
            head = head.plus("mcp-protocol-version", self.route.revision);
        }
        if let Some(token) = &self.token {
            head = head.plus("authorization", &format!("Bearer {token}"));
        }
        self.session.iter().fold(head, |head, session| head.plus("mcp-session-id", session))
    }

    fn address(&self) -> SocketAddr {
        let Link::Http { address, .. } = self.link else { panic!("not an HTTP client") };
        address
    }

    /// Sends without waiting. Answers come through [`Client::next`].
    pub(crate) fn send(&mut self, message: &str) {
        self.send_in_pieces(&[message.as_bytes()]);
    }

    /// Sends one message with a write for each piece.
    pub(crate) fn send_in_pieces(&mut self, pieces: &[&[u8]]) {
        let write = |to: &mut dyn Write| {
            for (index, piece) in pieces.iter().enumerate() {
                if index > 0 {
                    super::wait::let_reader_catch_up();
                }
                // A refusal may close the connection first; a lost message shows as no answer.
                let _ = to.write_all(piece);
            }
        };
        if let Link::Stdio(stdin) = &mut self.link {
            let stdin = stdin.as_mut().unwrap();
            write(stdin);
            let _ = stdin.write_all(b"\n");
        } else {
            let body = pieces.concat();
            let head = self.head(&String::from_utf8_lossy(&body));
            write(&mut self.send_with(head.plus("content-length", &body.len().to_string()), ""));
        }
    }

    /// Like [`Client::send`] with chosen headers.
    pub(crate) fn send_with(&mut self, head: Head, body: &str) -> &TcpStream {
        let Link::Http { address, deliver, connections } = &mut self.link else { panic!() };
        let Pending(stream) = http::send(*address, head, body.as_bytes());
        // `next` does the waiting; this stream may stay open for a whole test.
        stream.set_read_timeout(None).unwrap();
        let (reader, deliver) = (stream.try_clone().unwrap(), deliver.clone());
        thread::spawn(move || deliver_all(Response::read(reader)?, &deliver));
        connections.push(stream);
        connections.last().unwrap()
    }

    /// Opens the legacy GET stream, whose messages then come through [`Client::next`].
    pub(crate) fn open_standing_stream(&self) {
        let Link::Http { deliver, .. } = &self.link else { panic!("not an HTTP client") };
        let (stream, deliver) = (self.exchange(self.bare_head("GET"), ""), deliver.clone());
        assert_eq!(stream.status, 200);
        thread::spawn(move || deliver_all(stream, &deliver));
    }

    /// Starts an HTTP exchange, for a test of statuses, headers or the stream itself.
    pub(crate) fn begin(&self, head: Head, body: &str) -> Pending {
        http::send(self.address(), head, body.as_bytes())
    }

    #[track_caller]
    pub(crate) fn exchange(&self, head: Head, body: &str) -> Response {
        self.begin(head, body).response()
    }

    #[track_caller]
    pub(crate) fn post(&self, body: &str) -> Response {
        self.exchange(self.head(body), body)
    }

    #[track_caller]
    pub(crate) fn next(&self) -> String {
        self.inbox.recv_timeout(PATIENCE).expect("the client got no message")
    }

    pub(crate) fn try_next(&self) -> Option<String> {
        self.inbox.try_recv().ok()
    }

    /// Sends what needs no step by the test's server, and returns the answer.
    #[track_caller]
    pub(crate) fn ask(&mut self, message: &str) -> String {
        self.send(message);
        self.next()
    }

    /// Closes the proxy's stdin, or every connection that is open now.
    pub(crate) fn hang_up(&mut self) {
        match &mut self.link {
            Link::Stdio(stdin) => *stdin = None,
            Link::Http { connections, .. } => {
                connections.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
            }
        }
    }
}

fn deliver_all(mut response: Response, to: &Sender<String>) -> Option<()> {
    loop {
        to.send(response.message()?).ok()?;
    }
}
