//! The server's end. It answers the legacy handshake and the proxy's own `tools/list` by itself,
//! and hands every other message to the test.

mod http;
mod incoming;
mod stdio;
mod tls;

use std::collections::HashMap;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread;

pub(crate) use self::incoming::Incoming;
use self::incoming::Outlet;
use super::http::Head;
use super::message::{raw, response, string};
use super::{Back, wait};

pub(crate) struct Server {
    address: SocketAddr,
    inbox: Receiver<Incoming>,
    shared: Arc<Shared>,
}

struct Shared {
    back: Back,
    sessions: bool,
    tls: Option<tls::Identity>,
    deliver: Sender<Incoming>,
    /// Living children and sessions, each with its standing stream if that is open.
    peers: Mutex<HashMap<String, Option<Outlet>>>,
    handshakes: Mutex<Vec<String>>,
    /// An array of tools, or an error.
    tools: Mutex<String>,
    only_revision: Mutex<Option<&'static str>>,
    connections: AtomicUsize,
    refusing: AtomicBool,
    stopped: AtomicBool,
}

impl Server {
    pub(crate) fn start(back: Back, sessions: bool, tls: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (deliver, inbox) = channel();
        let shared = Arc::new(Shared {
            back,
            sessions,
            tls: tls.then(tls::Identity::new),
            deliver,
            peers: Mutex::default(),
            handshakes: Mutex::default(),
            tools: Mutex::new(r#"[{"name":"echo","inputSchema":{"type":"object"}}]"#.into()),
            only_revision: Mutex::default(),
            connections: AtomicUsize::new(0),
            refusing: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
        });
        let server =
            Self { address: listener.local_addr().unwrap(), inbox, shared: shared.clone() };
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.stopped.load(SeqCst))
            {
                if shared.refusing.load(SeqCst) {
                    continue;
                }
                stream.set_nodelay(true).unwrap();
                shared.connections.fetch_add(1, SeqCst);
                let serve = if back == Back::Stdio { stdio::serve } else { http::serve };
                let shared = shared.clone();
                thread::spawn(move || serve(&shared, stream));
            }
        });
        server
    }

    pub(crate) fn command(&self) -> [String; 2] {
        [stdio::relay().to_owned(), self.address.to_string()]
    }

    pub(crate) fn url(&self) -> String {
        let scheme = if self.shared.tls.is_some() { "https" } else { "http" };
        let path = if self.shared.back == Back::OldSse { "sse" } else { "mcp" };
        format!("{scheme}://{}/{path}", self.address)
    }

    pub(crate) fn ca_pem(&self) -> &str {
        &self.shared.tls.as_ref().unwrap().ca_pem
    }

    #[track_caller]
    pub(crate) fn next(&self) -> Incoming {
        self.inbox.recv_timeout(wait::PATIENCE).expect("the server got no message")
    }

    pub(crate) fn try_next(&self) -> Option<Incoming> {
        self.inbox.try_recv().ok()
    }

    /// Sends on a peer's standing stream, outside any request.
    #[track_caller]
    pub(crate) fn push(&self, peer: &str, message: &str) {
        let stream = || self.shared.peers.lock().unwrap().get(peer).cloned().flatten();
        wait::for_some("the standing stream to open", stream).send(message);
    }

    /// Sets the array of tools that the proxy finds when it asks on its own account.
    pub(crate) fn offer(&self, tools: &str) {
        *self.shared.tools.lock().unwrap() = tools.to_owned();
    }

    /// Its entry in a file of servers.
    pub(crate) fn entry(&self) -> serde_json::Value {
        let [command, address] = self.command();
        match self.shared.back {
            Back::Stdio => serde_json::json!({"command": command, "args": [address]}),
            _ => serde_json::json!({"url": self.url()}),
        }
    }

    /// From now on it answers `server/discover` by itself, and speaks only this revision.
    pub(crate) fn speak_only(self, revision: &'static str) -> Self {
        *self.shared.only_revision.lock().unwrap() = Some(revision);
        self
    }

    /// Answers the proxy's own `tools/list` with an error.
    pub(crate) fn fail_lists(&self, code: i32) {
        self.offer(&format!(r#"{{"code":{code},"message":"no"}}"#));
    }

    /// How many children or sessions are alive.
    pub(crate) fn peers(&self) -> usize {
        self.shared.peers.lock().unwrap().len()
    }

    /// How many children have started, or connections been accepted.
    pub(crate) fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    /// Each `initialize` and `notifications/initialized` received.
    pub(crate) fn handshakes(&self) -> Vec<String> {
        self.shared.handshakes.lock().unwrap().clone()
    }

    /// Closes new connections at once. The port stays bound, so no other program can get it.
    pub(crate) fn refuse_connections(&self, refusing: bool) {
        self.shared.refusing.store(refusing, SeqCst);
    }

    /// Loses every child, session and standing stream, as in a restart.
    pub(crate) fn forget_peers(&self) {
        let mut peers = self.shared.peers.lock().unwrap();
        peers.drain().filter_map(|(_, stream)| stream).for_each(|stream| stream.abort());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.forget_peers();
        self.shared.stopped.store(true, SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn add_peer(&self, stream: Option<Outlet>) -> String {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let peer = format!("peer-{}", COUNT.fetch_add(1, SeqCst));
        self.peers.lock().unwrap().insert(peer.clone(), stream);
        peer
    }

    fn remove_peer(&self, peer: &str) {
        self.peers.lock().unwrap().remove(peer);
    }

    fn receive(&self, body: String, head: Head, peer: &str, outlet: Outlet) {
        let method = string(&body, &["method"]).unwrap_or_default();
        if method == "tools/list"
            && let Some(id) = raw(&body, &["id"])
            && id.starts_with("\"ferrule")
        {
            let tools = self.tools.lock().unwrap();
            return outlet.reply(&match tools.starts_with('[') {
                true => response(id, &format!(r#"{{"tools":{tools}}}"#)),
                false => format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{tools}}}"#),
            });
        }
        match (&*method, *self.only_revision.lock().unwrap(), raw(&body, &["id"])) {
            ("server/discover", Some(super::MODERN), Some(id)) => {
                return outlet.reply(&response(
                    id,
                    r#"{"supportedVersions":["2026-07-28"],"capabilities":{"tools":{}}}"#,
                ));
            }
            ("server/discover", Some(_), Some(id))
            | ("initialize" | "subscriptions/listen", Some(super::MODERN), Some(id)) => {
                return outlet.reply(&format!(
                    r#"{{"jsonrpc":"2.0","id":{id},"error":{{"code":-32601,"message":"no"}}}}"#
                ));
            }
            _ => {}
        }
        if method != "initialize" && method != "notifications/initialized" {
            let _ = self.deliver.send(Incoming { body, head, peer: peer.to_owned(), outlet });
            return;
        }
        self.handshakes.lock().unwrap().push(body.clone());
        if let Some(revision) = raw(&body, &["params", "protocolVersion"]) {
            let about = r#""capabilities":{"tools":{}},"serverInfo":{"name":"test","version":"1"}"#;
            let result = format!(r#"{{"protocolVersion":{revision},{about}}}"#);
            outlet.reply(&response(raw(&body, &["id"]).unwrap(), &result));
        }
    }
}
