//! The load generator: closed-loop callers that time every call and check every reply.
//! A call's time runs from its first byte written to its reply's last byte read.

use std::collections::HashMap;
use std::net::{Ipv4Addr, TcpStream};
use std::process::{ChildStdin, ChildStdout};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value, json};

use crate::call::{Calls, FIRST_ID, excerpt};
use crate::echo::PROTOCOL_VERSION;
use crate::process::Process;
use crate::wire::{Reader, send};

fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(FIRST_ID);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub(super) fn joined<T>(thread: ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a caller panicked"))?
}

pub(super) trait Client {
    fn request(&mut self, parts: [&[u8]; 3]) -> Result<&[u8]>;
    fn notify(&mut self, message: &[u8]) -> Result<()>;

    fn initialize(&mut self) -> Result<()> {
        let client = json!({"name": "ferrule-bench", "version": "1"});
        self.ask(
            "initialize",
            json!({"protocolVersion": PROTOCOL_VERSION, "capabilities": {}, "clientInfo": client}),
        )
    }

    /// What a real client does between `initialize` and its first call.
    fn list_tools(&mut self) -> Result<()> {
        self.notify(br#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#)?;
        self.ask("tools/list", json!({}))
    }

    fn ask(&mut self, method: &str, params: Value) -> Result<()> {
        let id = next_id();
        let request = json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
        let reply = self.request([request.to_string().as_bytes(), &[], &[]])?;
        let answered = serde_json::from_slice::<Value>(reply).is_ok_and(|reply| {
            reply.get("id") == Some(&id.into()) && reply.get("result").is_some()
        });
        ensure!(answered, "wrong reply to {method}: {}", excerpt(reply));
        Ok(())
    }

    /// Makes one call after another, at least one, and returns their times.
    fn call_until(&mut self, calls: &Calls, deadline: Instant) -> Result<Vec<Duration>> {
        let [payload, closing] = calls.rest();
        let mut times = Vec::new();
        loop {
            let id = next_id();
            let opening = calls.opening(id);
            let sent = Instant::now();
            let reply = self.request([opening.as_bytes(), payload, closing])?;
            let received = Instant::now();
            ensure!(calls.check(reply)? == id, "call {id} got another call's reply");
            times.push(received - sent);
            if received >= deadline {
                return Ok(times);
            }
        }
    }
}

/// One kept-alive connection, with an MCP session of its own.
pub(super) struct HttpClient {
    output: TcpStream,
    input: Reader<TcpStream>,
    head: String,
    in_session: bool,
}

impl HttpClient {
    pub(super) fn connect(port: u16, path: &str) -> Result<Self> {
        let output = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        output.set_nodelay(true)?;
        let head = format!(
            "POST {path} HTTP/1.1\r\nhost: 127.0.0.1:{port}\r\ncontent-type: application/json\r\n\
             accept: application/json, text/event-stream\r\nmcp-protocol-version: {PROTOCOL_VERSION}\r\n"
        );
        Ok(Self { input: Reader::new(output.try_clone()?), output, head, in_session: false })
    }
}

impl Client for HttpClient {
    fn request(&mut self, [opening, text, closing]: [&[u8]; 3]) -> Result<&[u8]> {
        let length =
            format!("content-length: {}\r\n\r\n", opening.len() + text.len() + closing.len());
        send(&mut self.output, [self.head.as_bytes(), length.as_bytes(), opening, text, closing])?;
        let (head, body) = self.input.http()?;
        ensure!(
            head.first_line.starts_with("HTTP/1.1 20"),
            "{:?}: {}",
            head.first_line,
            excerpt(body)
        );
        if let Some(session) = head.session.filter(|_| !self.in_session) {
            self.head.push_str(&format!("mcp-session-id: {session}\r\n"));
            self.in_session = true;
        }
        if head.event_stream {
            last_event(body).context("an event stream held no reply")
        } else {
            Ok(body)
        }
    }

    fn notify(&mut self, message: &[u8]) -> Result<()> {
        self.request([message, &[], &[]]).map(drop)
    }
}

fn last_event(stream: &[u8]) -> Option<&[u8]> {
    let line_starts = memchr::memrchr_iter(b'\n', stream).map(|at| at + 1).chain([0]);
    let data = line_starts.filter_map(|at| stream.get(at..)?.strip_prefix(b"data:")).next()?;
    data.get(..memchr::memchr(b'\n', data)?)
}

pub(super) struct StdioClient {
    output: ChildStdin,
    input: Reader<ChildStdout>,
}

impl StdioClient {
    pub(super) fn attach(process: &mut Process) -> Result<Self> {
        let pipes = process.child.stdin.take().zip(process.child.stdout.take());
        let (output, input) = pipes.context("the process has no pipes")?;
        Ok(Self { output, input: Reader::new(input) })
    }

    pub(super) fn send_only(&mut self, calls: &Calls) -> Result<()> {
        let [payload, closing] = calls.rest();
        send(&mut self.output, [calls.opening(next_id()).as_bytes(), payload, closing, b"\n"])
    }

    /// Keeps `callers` calls in flight. Writing has its own thread, or full pipes would deadlock.
    /// A call's time starts when its caller is free, so it includes the wait for the shared pipe.
    pub(super) fn overlap_until(
        &mut self,
        calls: &Calls,
        callers: u8,
        deadline: Instant,
    ) -> Result<Vec<Duration>> {
        let Self { output, input } = self;
        let [payload, closing] = calls.rest();
        thread::scope(|scope| {
            let (queue, queued) = mpsc::sync_channel(callers.into());
            let writer = scope.spawn(move || {
                queued.iter().try_for_each(|id| {
                    send(output, [calls.opening(id).as_bytes(), payload, closing, b"\n"])
                })
            });
            let begin = || {
                let (id, now) = (next_id(), Instant::now());
                queue.send(id).map(|()| (id, now)).context("the stream takes no more calls")
            };
            let mut pending = (0..callers).map(|_| begin()).collect::<Result<HashMap<_, _>>>()?;
            let mut times = Vec::new();
            while !pending.is_empty() {
                let reply = input.line()?;
                let received = Instant::now();
                let sent =
                    pending.remove(&calls.check(reply)?).context("a reply to no open call")?;
                times.push(received - sent);
                // The first wave meets an empty queue. Two more keep it out of the median.
                if received < deadline || times.len() <= 2 * usize::from(callers) {
                    pending.extend([begin()?]);
                }
            }
            drop(queue);
            joined(writer).map(|()| times)
        })
    }
}

impl Client for StdioClient {
    fn request(&mut self, [opening, text, closing]: [&[u8]; 3]) -> Result<&[u8]> {
        send(&mut self.output, [opening, text, closing, b"\n"])?;
        self.input.line()
    }

    fn notify(&mut self, message: &[u8]) -> Result<()> {
        send(&mut self.output, [message, b"\n"])
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_reply_is_a_streams_last_event() {
        assert_eq!(super::last_event(b"data:1\n\n").unwrap(), b"1");
        assert_eq!(super::last_event(b"data:\n\nevent: message\ndata:2\nid: 7\n\n").unwrap(), b"2");
        assert_eq!(super::last_event(b": ping\n\n"), None);
    }
}
