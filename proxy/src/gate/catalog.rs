//! The server's tool definitions, as last listed.

use std::{collections::HashMap, sync::Arc, time::Duration};

use ferrule_engine::json::{self, Json, Strictness};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Gate, Peers, Session};
use crate::mcp::{
    Fault, Field, Frame, Message, Sender, method,
    mirror::{self, Binding},
    write,
};

const MAX_TOOLS: usize = 10_000;
const MAX_PAGES: usize = 100;
/// How long "the server does not list that tool" is believed.
const ABSENCE_HOLDS: Duration = Duration::from_secs(10);

pub(super) struct Definition {
    pub(super) bindings: Vec<Binding>,
}

#[derive(Default)]
pub(super) struct Catalog {
    known: Mutex<Known>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    tools: HashMap<Box<str>, Arc<Definition>>,
    fetched: Option<Instant>,
}

impl Catalog {
    pub(super) fn get(&self, tool: &str) -> Option<Arc<Definition>> {
        self.known.lock().tools.get(tool).cloned()
    }

    pub(super) fn forget(&self) {
        *self.known.lock() = Known::default();
    }

    fn learn(&self, name: &str, tool: Json<'_>) {
        let bindings = tool.get("inputSchema").map(mirror::bindings).unwrap_or_default();
        let mut known = self.known.lock();
        if known.tools.len() >= MAX_TOOLS {
            *known = Known::default();
        }
        known.tools.insert(name.into(), Arc::new(Definition { bindings }));
    }
}

impl Gate {
    /// Learns a page of tools, and returns the message without those that the policy never
    /// allows, if there are any.
    pub(super) fn filter_list(&self, message: &Message<'_>, tools: Json<'_>) -> Option<Vec<u8>> {
        let offered = |tool: &Json<'_>| {
            let mut names = tool.members().filter(|(key, _)| key.eq_ignore_ascii_case("name"));
            let name =
                names.next().filter(|_| names.next().is_none()).and_then(|(_, name)| name.as_str());
            let name = name.filter(|name| self.policy.offers(&self.identity.server, name));
            name.inspect(|name| self.catalog.learn(name, *tool)).is_some()
        };
        let kept: Vec<&str> = tools.items().filter(offered).map(Json::text).collect();
        if kept.len() == tools.items().count() {
            return None;
        }
        // The list now depends on who asks, so a shared cache must not keep it.
        let list = write::array(&kept);
        let edits = match message.field(Field::CacheScope) {
            Some(scope) => vec![(tools, list.to_vec()), (scope, br#""private""#.to_vec())],
            None if message.field(Field::ResultType).is_some() => {
                vec![(tools, [&list, &br#","cacheScope":"private""#[..]].concat())]
            }
            None => vec![(tools, list.to_vec())],
        };
        Some(json::splice(message.whole.text().as_bytes(), &edits))
    }
}

impl Session {
    /// Lists the server's tools on behalf of a call that came before any list.
    pub(super) async fn look_up(
        &self,
        tool: &str,
        call: &Message<'_>,
        peers: &impl Peers,
    ) -> Result<Option<Arc<Definition>>, Fault> {
        let catalog = &self.gate.catalog;
        let _turn = catalog.fetching.lock().await;
        let fresh = catalog.known.lock().fetched.is_some_and(|at| at.elapsed() < ABSENCE_HOLDS);
        if fresh || catalog.get(tool).is_some() {
            return Ok(catalog.get(tool));
        }
        let protocol_meta: Vec<String> =
            (call.field(Field::Meta).into_iter().flat_map(Json::members))
                .filter(|(key, _)| key.starts_with("io.modelcontextprotocol/"))
                .map(|(key, value)| format!("{}:{}", json::quote(&key), value.text()))
                .collect();
        let mut cursor = String::new();
        for _ in 0..MAX_PAGES {
            let params = format!(r#"{{{cursor}"_meta":{{{}}}}}"#, protocol_meta.join(","));
            let (request, answer) = self.ask(method::LIST_TOOLS, &params)?;
            peers.to_server(request).await;
            let page =
                answer.await.map_err(|_| Fault::unreachable("it went away"))?.map_err(|fault| {
                    Fault::unreachable(format!("listing its tools failed ({})", fault.message))
                })?;
            let page = Frame::read(&page, Sender::Server, Strictness::LENIENT.max_depth)?;
            match page.messages().first().and_then(|page| page.text(Field::NextCursor)) {
                Some(next) => cursor = format!(r#""cursor":{},"#, json::quote(&next)),
                None => break,
            }
        }
        catalog.known.lock().fetched = Some(Instant::now());
        Ok(catalog.get(tool))
    }
}
