//! The server's tool definitions as last listed, and which of them the client is shown.

use std::{borrow::Cow, collections::HashMap, sync::Arc};

use ferrule_engine::{
    Finding, Policy, Standing, Tool,
    json::{self, Json},
};
use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};

use super::Gate;
use crate::{
    authority::{Stamp, pins::Pin},
    log::note,
    mcp::{
        Field, Message,
        mirror::{self, Binding},
        write,
    },
};

const MAX_TOOLS: usize = 10_000;

pub(super) struct Definition {
    pub(super) bindings: Vec<Binding>,
    pub(super) tool: Tool,
    standing: Mutex<Standing>,
}

#[derive(Default)]
pub(super) struct Catalog {
    tools: Mutex<HashMap<Box<str>, Listed>>,
    pub(super) fetching: tokio::sync::Mutex<()>,
    pub(super) fetched: Mutex<Option<Instant>>,
    pins_seen: Mutex<Stamp>,
    /// Told when the client would now be shown other tools than it was.
    changes: watch::Sender<()>,
}

struct Listed {
    /// `None` if the policy did not offer the tool. Such a one is not read, nor pinned.
    definition: Option<Arc<Definition>>,
    /// Whether the policy had it compared with a pin.
    compared: bool,
    shown: bool,
}

impl Definition {
    pub(super) fn standing(&self) -> Standing {
        *self.standing.lock()
    }

    fn awaits_review(&self) -> bool {
        match self.standing() {
            Standing::Changed => true,
            Standing::Pinned => self.tool.suspicion().is_some(),
            Standing::Accepted => false,
        }
    }
}

impl Catalog {
    pub(super) fn get(&self, tool: &str) -> Option<Arc<Definition>> {
        self.tools.lock().get(tool)?.definition.clone()
    }

    pub(super) fn forget(&self) {
        self.tools.lock().clear();
        *self.fetched.lock() = None;
    }
}

impl Gate {
    pub(crate) fn list_changes(&self) -> watch::Receiver<()> {
        self.catalog.changes.subscribe()
    }

    pub(super) fn definition(&self, tool: &str) -> Option<Arc<Definition>> {
        self.catalog.get(tool).inspect(|definition| {
            if definition.awaits_review() {
                self.follow_pins();
            }
        })
    }

    /// Learns a page of tools, and returns the message without those that the client may not
    /// see, if there are any.
    pub(super) fn filter_list(&self, message: &Message<'_>, tools: Json<'_>) -> Option<Vec<u8>> {
        let kept = (!self.is_front()).then(|| self.learn(tools))?;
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

    /// Returns the definitions that may be shown.
    pub(crate) fn learn<'a>(&self, tools: Json<'a>) -> Vec<&'a str> {
        let (policy, server) = (self.authority.policy(), &self.identity.server);
        let read = |json: Json<'a>| {
            let name = only_name(json)?;
            let tool = policy.offers(server, &name).then(|| Tool::read(json));
            Some((name, tool, json))
        };
        let page: Vec<(Cow<'a, str>, Option<Tool>, Json<'a>)> =
            tools.items().filter_map(read).collect();
        let to_pin = page.iter().filter(|(name, ..)| policy.pins(server, name));
        let mut to_pin = to_pin
            .filter_map(|(name, tool, json)| Some((&**name, tool.as_ref()?, *json)))
            .peekable();
        let pins = to_pin.peek().is_some().then(|| self.authority.pins.observe(server, to_pin));
        // With no pin to compare it with, a tool cannot be known to be unchanged.
        let pins = pins
            .and_then(|pins| pins.inspect_err(|error| note!("{error}")).ok())
            .unwrap_or_default();

        let mut known = self.catalog.tools.lock();
        if known.len() >= MAX_TOOLS {
            known.clear();
        }
        let mut kept = Vec::new();
        for (name, tool, json) in page {
            let compared = policy.pins(server, &name);
            let definition = tool.map(|tool| {
                let standing =
                    if compared { pins.standing(&name, &tool) } else { Standing::Accepted };
                let same = |known: &Arc<Definition>| {
                    known.tool.digest() == tool.digest() && known.standing() == standing
                };
                known
                    .get(&*name)
                    .and_then(|listed| listed.definition.clone())
                    .filter(same)
                    .unwrap_or_else(|| {
                        self.report(
                            &name,
                            pins.pin_of(&name),
                            &policy.inspect_definition(server, &name, &tool, standing),
                        );
                        let bindings =
                            json.get("inputSchema").map(mirror::bindings).unwrap_or_default();
                        Arc::new(Definition { bindings, tool, standing: Mutex::new(standing) })
                    })
            });
            let shown = self.shows(&policy, &name, definition.as_deref());
            kept.extend(shown.then(|| json.text()));
            known.insert(name.into(), Listed { definition, compared, shown });
        }
        kept
    }

    fn report(&self, tool: &str, pin: Option<&Pin>, findings: &[Finding]) {
        if let Some(finding) = findings.first() {
            self.record_definition(tool, pin, findings);
            let state = if finding.blocks() { "is held" } else { "is not held" };
            note!(
                "`{tool}` {state}; the inspection found {}. Review it with: ferrule tool accept",
                finding.detail
            );
        }
    }

    /// A held tool's description may be the attack, so the model does not get to read it.
    fn shows(&self, policy: &Policy, name: &str, definition: Option<&Definition>) -> bool {
        let server = &self.identity.server;
        let is_held = |it: &Definition| {
            policy
                .inspect_definition(server, name, &it.tool, it.standing())
                .iter()
                .any(Finding::blocks)
        };
        policy.offers(server, name) && !definition.is_some_and(is_held)
    }

    /// Takes up what a person has accepted, in control or with `ferrule tool accept`.
    pub(super) fn follow_pins(&self) {
        let (pins, server) = (&self.authority.pins, &self.identity.server);
        let waiting: Vec<(Box<str>, Arc<Definition>)> = (self.catalog.tools.lock().iter())
            .filter_map(|(name, listed)| {
                Some((name, listed.definition.as_ref().filter(|it| it.awaits_review())?))
            })
            .map(|(name, definition)| (name.clone(), definition.clone()))
            .collect();
        for (name, definition) in &waiting {
            self.authority.accept_if_control_did(server, name, definition.tool.digest());
        }
        let stamp = waiting.first().and_then(|_| pins.stamp(server));
        if std::mem::replace(&mut *self.catalog.pins_seen.lock(), stamp) == stamp {
            return;
        }
        if let Ok(pins) = pins.read(server) {
            for (name, definition) in waiting {
                *definition.standing.lock() = pins.standing(&name, &definition.tool);
            }
            self.reconsider_list();
        }
    }

    pub(super) fn reconsider_list(&self) {
        let policy = self.authority.policy();
        *self.catalog.fetched.lock() = None;
        let mut changed = false;
        for (name, listed) in self.catalog.tools.lock().iter_mut() {
            // A policy that now pins the tool has its definition fetched afresh.
            if !listed.compared && policy.pins(&self.identity.server, name) {
                listed.definition = None;
            }
            let shown = self.shows(&policy, name, listed.definition.as_deref());
            changed |= std::mem::replace(&mut listed.shown, shown) != shown;
        }
        if changed {
            self.catalog.changes.send_replace(());
        }
    }
}

/// With two, a client might read another than the gate did.
fn only_name(tool: Json<'_>) -> Option<Cow<'_, str>> {
    let mut names = tool.members().filter(|(key, _)| key.eq_ignore_ascii_case("name"));
    names.next().filter(|_| names.next().is_none())?.1.as_str()
}
