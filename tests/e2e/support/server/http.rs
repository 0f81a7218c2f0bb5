//! The server over Streamable HTTP at `/mcp`, or over the old HTTP+SSE at `/sse`.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use super::Shared;
use super::incoming::{Outlet, Step};
use crate::support::Back;
use crate::support::http::{Body, Head, has_news};
use crate::support::message::{raw, string};

pub(super) fn serve(shared: &Shared, socket: TcpStream) {
    let stream = socket.try_clone().unwrap();
    // An error is the end of the connection, which either side may bring about.
    let _ = match &shared.tls {
        Some(identity) => Connection::serve(shared, socket, identity.accept(stream)),
        None => Connection::serve(shared, socket, stream),
    };
}

struct Connection<'a, S> {
    shared: &'a Shared,
    socket: TcpStream,
    stream: BufReader<S>,
}

impl<'a, S: Read + Write> Connection<'a, S> {
    fn serve(shared: &'a Shared, socket: TcpStream, stream: S) -> io::Result<()> {
        let mut connection = Self { shared, socket, stream: BufReader::new(stream) };
        while let Some(head) = Head::read(&mut connection.stream) {
            let mut body = Vec::new();
            Body::new(&head, &mut connection.stream).read_to_end(&mut body)?;
            let body = String::from_utf8_lossy(&body).into_owned();
            match shared.back {
                Back::OldSse => connection.old_sse(head, body)?,
                _ => connection.streamable(head, body)?,
            }
        }
        Ok(())
    }

    fn streamable(&mut self, head: Head, body: String) -> io::Result<()> {
        let shared = self.shared;
        let mut peer = head.get("mcp-session-id").unwrap_or_default().to_owned();
        let mut reply = status(200);
        if shared.sessions && peer.is_empty() {
            if string(&body, &["method"]).as_deref() != Some("initialize") {
                return self.whole(status(400), "");
            }
            peer = shared.add_peer(None);
            reply = reply.plus("mcp-session-id", &peer);
        } else if shared.sessions && !shared.peers.lock().unwrap().contains_key(&peer) {
            return self.whole(status(404), "");
        }
        match head.line.split(' ').next().unwrap() {
            "POST" => {
                let is_request = raw(&body, &["id"]).and(raw(&body, &["method"])).is_some();
                let wants_reply = is_request || body.starts_with('[');
                let (outlet, steps) = Outlet::new(shared.back);
                shared.receive(body, head, &peer, outlet.clone());
                if !wants_reply {
                    return self.whole(status(202), "");
                }
                self.play(reply, shared.back != Back::Json, &outlet, &steps)
            }
            "GET" if shared.sessions => {
                let (outlet, steps) = Outlet::new(Back::Sse);
                let mut peers = shared.peers.lock().unwrap();
                peers.entry(peer).and_modify(|stream| *stream = Some(outlet.clone()));
                drop(peers);
                self.play(reply, true, &outlet, &steps)
            }
            "DELETE" if shared.sessions => {
                shared.remove_peer(&peer);
                self.whole(reply, "")
            }
            _ => self.whole(status(405), ""),
        }
    }

    fn old_sse(&mut self, head: Head, body: String) -> io::Result<()> {
        if head.line.starts_with("GET /sse ") {
            let (outlet, steps) = Outlet::new(Back::OldSse);
            let peer = self.shared.add_peer(Some(outlet.clone()));
            outlet.write(format!("event: endpoint\ndata: /messages?to={peer}\n\n").as_bytes());
            let ended = self.play(status(200), true, &outlet, &steps);
            self.shared.remove_peer(&peer);
            return ended;
        }
        let Some(rest) = head.line.strip_prefix("POST /messages?to=") else {
            return self.whole(status(405), "");
        };
        let peer = rest.split(' ').next().unwrap().to_owned();
        let outlet = self.shared.peers.lock().unwrap().get(&peer).cloned().flatten();
        let Some(outlet) = outlet else { return self.whole(status(404), "") };
        self.shared.receive(body, head, &peer, outlet);
        self.whole(status(202), "")
    }

    fn whole(&mut self, head: Head, body: &str) -> io::Result<()> {
        head.plus("content-length", &body.len().to_string()).write(self.stream.get_mut())?;
        self.stream.get_mut().write_all(body.as_bytes())
    }

    /// Writes the response that the test dictates. An event stream starts at once, as real ones do.
    fn play(
        &mut self,
        head: Head,
        events: bool,
        outlet: &Outlet,
        steps: &Receiver<Step>,
    ) -> io::Result<()> {
        let head = head.plus("content-type", if events { EVENTS } else { "application/json" });
        let mut step = if events { Step::Write(Vec::new()) } else { self.step(outlet, steps) };
        match step {
            Step::Whole(code, body) => {
                return self.whole(Head { line: status(code).line, ..head }, &body);
            }
            Step::Abort => {}
            _ => head.plus("transfer-encoding", "chunked").write(self.stream.get_mut())?,
        }
        loop {
            match step {
                Step::Write(bytes) if bytes.is_empty() => {}
                Step::Write(bytes) => {
                    let size = format!("{:x}\r\n", bytes.len());
                    self.stream
                        .get_mut()
                        .write_all(&[size.as_bytes(), &bytes, b"\r\n"].concat())?;
                }
                Step::End => return self.stream.get_mut().write_all(b"0\r\n\r\n"),
                Step::Whole(..) | Step::Abort => {
                    return Err(io::ErrorKind::ConnectionAborted.into());
                }
            }
            step = self.step(outlet, steps);
        }
    }

    /// The test's next step, or the end if the proxy hangs up first.
    fn step(&self, outlet: &Outlet, steps: &Receiver<Step>) -> Step {
        loop {
            if let Ok(step) = steps.recv_timeout(Duration::from_millis(25)) {
                return step;
            }
            if has_news(&self.socket) {
                outlet.closed.store(true, SeqCst);
                return Step::Abort;
            }
        }
    }
}

const EVENTS: &str = "text/event-stream";

fn status(code: u16) -> Head {
    Head { line: format!("HTTP/1.1 {code} "), headers: Vec::new() }
}
