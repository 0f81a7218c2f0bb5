//! The proxy as a server's client: one connection, in whichever revision the server speaks, that
//! carries what any number of runs' gates have cleared.

use std::{
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use ferrule_engine::json::{self, DEEPEST, Json};
use serde_json::json;
use tokio::{
    sync::{Mutex, OnceCell, mpsc},
    time::{Instant, timeout},
};

use super::{
    Target,
    wire::{Outbound, Wire},
};
use crate::{
    gate::{Admission, Arrival, Cleared, Gate, Outcome, OwnAnswer, Request, Session},
    mcp::{
        Fault, Field, Frame, Id, LEGACY, MAX_PAGES, MODERN, Message, Sender, meta, method, write,
    },
};

/// A launcher may have to download the server first.
const START_WAIT: Duration = Duration::from_secs(60);
const LIST_KEPT: Duration = Duration::from_secs(60);
const FAILURE_KEPT: Duration = Duration::from_secs(2);
/// A legacy server may never answer a request that it does not know.
const DISCOVERY_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Line {
    pub(crate) is_http: bool,
    pub(super) wire: Arc<Wire>,
    pub(super) guest: OnceLock<Guest>,
    greeted: OnceCell<Greeted>,
    listed: Mutex<Option<Listed>>,
    /// Rises whenever the server's tools may have changed.
    changes: AtomicU64,
    /// Another request would start the server again.
    is_stopped: AtomicBool,
}

/// The client that the proxy speaks for, if there is one.
#[derive(Clone)]
pub(super) struct Guest {
    pub(super) revision: &'static str,
    pub(super) capabilities: serde_json::Value,
}

pub(crate) struct Greeted {
    pub(crate) revision: String,
    /// The result of `initialize` or `server/discover`.
    pub(super) about: serde_json::Value,
}

impl Greeted {
    pub(super) fn is_modern(&self) -> bool {
        self.revision == MODERN
    }

    pub(super) fn offers(&self, capability: &str) -> bool {
        self.about.get("capabilities").and_then(|all| all.get(capability)).is_some()
    }
}

struct Listed {
    tools: Result<Bytes, Fault>,
    changes: u64,
    until: Instant,
}

/// Tells the server when nobody waits for a request any more.
pub(super) struct Open<'a>(pub(super) &'a Arc<Wire>, pub(super) Vec<Request>);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        for request in self.0.session().abandon(&self.1, Outcome::Cancelled) {
            let wire = self.0.clone();
            tokio::spawn(async move {
                wire.send(Session::cancellation(&request, "no longer wanted")).await
            });
        }
    }
}

impl Line {
    /// `gate` stands for no run. The server is started when it is first needed.
    pub(crate) fn open(gate: Arc<Gate>, target: &Target) -> Arc<Self> {
        let (line, outbound) = Self::connect(gate, target);
        tokio::spawn(listen(Arc::downgrade(&line), outbound));
        line
    }

    /// The caller takes what the server says unasked.
    pub(super) fn connect(
        gate: Arc<Gate>,
        target: &Target,
    ) -> (Arc<Self>, mpsc::Receiver<Outbound>) {
        let (wire, outbound) = Wire::open(gate, target);
        let (guest, greeted, listed, changes, is_stopped) = Default::default();
        (
            Arc::new(Self {
                is_http: matches!(target, Target::Url(_)),
                wire,
                guest,
                greeted,
                listed,
                changes,
                is_stopped,
            }),
            outbound,
        )
    }

    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    /// Params for this server, from the members of an object without its braces.
    pub(crate) async fn params(&self, members: &str) -> Result<String, Fault> {
        Ok(params(members, self.greeted().await?.is_modern()))
    }

    pub(crate) async fn greeted(&self) -> Result<&Greeted, Fault> {
        let greet = async || {
            timeout(START_WAIT, self.greet()).await.map_err(|_| {
                Fault::unreachable(format!("it did not answer within {START_WAIT:?} of its start"))
            })?
        };
        self.greeted.get_or_try_init(greet).await
    }

    pub(super) fn is_modern(&self) -> bool {
        self.greeted.get().is_some_and(Greeted::is_modern)
    }

    /// The handshake comes first, since some legacy servers die of a request that precedes it; but
    /// not for a modern client, which only a modern server can ask for input.
    async fn greet(&self) -> Result<Greeted, Fault> {
        let (session, guest) = (self.wire.session(), self.guest.get());
        session.assume_greeting(None);
        let legacy_guest = guest.filter(|guest| guest.revision != MODERN);
        if guest.is_some()
            && legacy_guest.is_none()
            && let Ok(Ok(greeted)) = timeout(DISCOVERY_WAIT, self.discover()).await
        {
            return Ok(greeted);
        }
        let (revision, capabilities) = legacy_guest
            .map_or((LEGACY, json!({})), |guest| (guest.revision, guest.capabilities.clone()));
        session.assume_greeting(Some(json!({"protocolVersion": revision, "capabilities": capabilities, "clientInfo": client()}).to_string()));
        let (initialize, answer, initialized) = session
            .greet_again()
            .ok_or_else(|| Fault::unreachable("it has too many open requests"))?;
        let refusal = match self
            .exchange(initialize, answer)
            .await
            .and_then(|answer| result_of(&answer, as_value))
        {
            Ok(about) => {
                let agreed = about
                    .get("protocolVersion")
                    .and_then(|revision| revision.as_str())
                    .filter(|revision| *revision != MODERN)
                    .unwrap_or(revision)
                    .to_owned();
                session.agree_on(Some(agreed.clone()));
                self.wire.send(initialized).await;
                return Ok(Greeted { revision: agreed, about });
            }
            Err(refusal) => refusal,
        };
        session.assume_greeting(None);
        self.discover().await.map_err(|_| Fault::unreachable(refusal.cause()))
    }

    async fn discover(&self) -> Result<Greeted, Fault> {
        let about = result_of(&self.ask(method::DISCOVER, &params("", true)).await?, as_value)?;
        let revisions = about.get("supportedVersions").and_then(|all| all.as_array());
        let speaks_it = revisions.is_some_and(|all| all.iter().any(|revision| revision == MODERN));
        speaks_it
            .then(|| Greeted { revision: MODERN.into(), about })
            .ok_or_else(|| Fault::unreachable("it speaks no revision that Ferrule does"))
    }

    /// All pages of its list, as one array.
    pub(crate) async fn tools(&self) -> Result<Bytes, Fault> {
        let mut listed = self.listed.lock().await;
        if let Some(known) = listed
            .as_ref()
            .filter(|known| known.changes == self.changes() && Instant::now() < known.until)
        {
            return known.tools.clone();
        }
        let (mut changes, tools) = (self.changes(), self.list(method::LIST_TOOLS, "tools").await);
        if listed.as_ref().is_some_and(|known| known.tools != tools) {
            self.changes.fetch_add(1, Relaxed);
            changes += 1;
        }
        let until = Instant::now() + if tools.is_ok() { LIST_KEPT } else { FAILURE_KEPT };
        listed.insert(Listed { tools, changes, until }).tools.clone()
    }

    /// The items under `key` in all pages, as one array.
    pub(super) async fn list(&self, name: &str, key: &str) -> Result<Bytes, Fault> {
        let (mut tools, mut cursor) = (Vec::<String>::new(), String::new());
        for _ in 0..MAX_PAGES {
            let page = self.ask(name, &self.params(&cursor).await?).await?;
            let next = result_of(&page, |page| {
                tools.extend(
                    page.payload
                        .and_then(|result| result.get(key))
                        .into_iter()
                        .flat_map(Json::items)
                        .map(|tool| tool.text().to_owned()),
                );
                page.text(Field::NextCursor)
                    .map(|next| format!(r#""cursor":{}"#, json::quote(&next)))
            });
            match next {
                Ok(Some(next)) => cursor = next,
                Err(fault) if !fault.message.contains(method::NOT_FOUND) => return Err(fault),
                _ => return Ok(write::array(&tools)),
            }
        }
        Err(Fault::endless_list())
    }

    /// Sends one request under an id of this line's, and returns the answer under its own.
    pub(crate) async fn forward(&self, cleared: &Cleared) -> Result<Bytes, Fault> {
        let bytes = cleared.bytes();
        let frame = Frame::read(&bytes, Sender::Client, DEEPEST)?;
        let request = frame.messages().first().and_then(|request| {
            Some((request.method.as_deref()?, request.payload?, request.id.as_ref()?))
        });
        let (name, params, id) = request.ok_or_else(|| Fault::invalid("it is no request"))?;
        if name == method::LIST_TOOLS {
            return Ok(write::tool_list(id, &self.tools().await?));
        }
        let (mut own, answer) = self.wire.session().ask(name, params.text())?;
        own.headers.extend(cleared.headers.clone());
        own.traceparent.clone_from(&cleared.traceparent);
        let answer = self.exchange(own, answer).await?;
        let own_id = Frame::read(&answer, Sender::Server, DEEPEST)?
            .messages()
            .first()
            .and_then(|answer| answer.written_id);
        Ok(json::splice(&answer, own_id.map(|own| (own, id.to_json())).as_slice()).into())
    }

    async fn ask(&self, method: &str, params: &str) -> Result<Bytes, Fault> {
        let (request, answer) = self.wire.session().ask(method, params)?;
        self.exchange(request, answer).await
    }

    async fn exchange(&self, request: Cleared, answer: OwnAnswer) -> Result<Bytes, Fault> {
        let _open = Open(&self.wire, request.requests.clone());
        if self.is_stopped.load(Relaxed) {
            self.wire.session().abandon(&request.requests, Outcome::NotSent);
            return Err(Fault::unreachable("it has been stopped"));
        }
        self.wire.send(request).await;
        answer.await.map_err(|_| Fault::lost("it went away"))?
    }

    pub(crate) async fn stop(&self, grace: Duration) {
        self.is_stopped.store(true, Relaxed);
        self.wire.stop(grace).await;
    }
}

fn as_value(result: &Message<'_>) -> serde_json::Value {
    result.payload.and_then(|result| serde_json::from_str(result.text()).ok()).unwrap_or_default()
}

pub(super) fn client() -> serde_json::Value {
    json!({"name": "ferrule", "version": env!("CARGO_PKG_VERSION")})
}

fn params(members: &str, is_modern: bool) -> String {
    let about = is_modern
        .then(|| json!({meta::VERSION: MODERN, meta::CAPABILITIES: {}, meta::CLIENT: client()}));
    let meta = about
        .map(|about| format!(r#"{}"_meta":{about}"#, if members.is_empty() { "" } else { "," }));
    format!("{{{members}{}}}", meta.unwrap_or_default())
}

fn result_of<T>(answer: &[u8], read: impl FnOnce(&Message<'_>) -> T) -> Result<T, Fault> {
    match Frame::read(answer, Sender::Server, DEEPEST)?.messages().first() {
        Some(result) if !result.is_error => Ok(read(result)),
        error => Err(Fault::unreachable(format!(
            "it answered {:.300}",
            error.and_then(|error| error.payload).map_or("nothing", Json::text)
        ))),
    }
}

/// Takes what the server says unasked. No run can be told from it, so its requests are turned down.
async fn listen(line: Weak<Line>, mut outbound: mpsc::Receiver<Outbound>) {
    while let (Some(news), Some(line)) = (outbound.recv().await, line.upgrade()) {
        let Outbound::Frame(delivery) = news else {
            line.changes.fetch_add(1, Relaxed);
            continue;
        };
        let Ok(frame) = Frame::read(&delivery.frame, Sender::Server, DEEPEST) else { continue };
        for message in frame.messages() {
            line.changes.fetch_add(message.is(method::TOOLS_CHANGED).into(), Relaxed);
            if let Some(id) = message.request_id() {
                // Not awaited, as a server that is not reading would hold up its own answers.
                tokio::spawn(reply(line.wire.clone(), id.clone(), message.is(method::PING)));
            }
        }
    }
}

pub(super) async fn reply(wire: Arc<Wire>, id: Id, is_ping: bool) {
    tell(&wire, if is_ping { write::result(&id, "{}") } else { write::no_such_method(&id) }).await;
}

/// Sends a response or a notification through the wire's gate.
pub(super) async fn tell(wire: &Wire, message: Bytes) {
    if let Admission::Forward(cleared) = wire.session().admit(message, Arrival::Stdio, wire).await {
        let _ = timeout(START_WAIT, wire.send(cleared)).await;
    }
}
