//! The definition that each tool had when it was first seen, or last accepted.

use std::{borrow::Cow, collections::BTreeMap, path::PathBuf};

use ferrule_engine::{Digest, Standing, Tool, json::Json, redact};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::store::{self, Error, Folder, Stamp};
use crate::Home;

const MAX_PINS_A_SERVER: usize = 10_000;

pub struct Pins(Folder);

#[derive(Default, Serialize, Deserialize)]
pub struct ServerPins {
    pub server: String,
    pub tools: BTreeMap<String, Pin>,
}

#[derive(Serialize, Deserialize)]
pub struct Pin {
    pub pinned: Version,
    pub accepted: bool,
    /// What the server last listed, if that differs.
    pub changed: Option<Version>,
}

#[derive(Serialize, Deserialize)]
pub struct Version {
    pub digest: Digest,
    pub definition: Box<RawValue>,
    /// What seems to be hidden in it.
    pub suspicion: Option<String>,
}

impl Pin {
    pub fn latest(&self) -> &Version {
        self.changed.as_ref().unwrap_or(&self.pinned)
    }

    pub fn awaits_review(&self) -> bool {
        self.changed.is_some() || (self.pinned.suspicion.is_some() && !self.accepted)
    }
}

impl ServerPins {
    pub(crate) fn pin_of(&self, name: &str) -> Option<&Pin> {
        self.tools.get(&*key(name))
    }

    pub(crate) fn standing(&self, name: &str, tool: &Tool) -> Standing {
        match self.pin_of(name).filter(|pin| pin.pinned.digest == tool.digest()) {
            Some(pin) if pin.accepted => Standing::Accepted,
            Some(_) => Standing::Pinned,
            None => Standing::Changed,
        }
    }

    /// Returns whether anything had to be noted.
    fn note(&mut self, name: &str, tool: &Tool, definition: Json<'_>) -> bool {
        let version = || Version {
            digest: tool.digest(),
            definition: redact::for_approval(definition),
            suspicion: tool.suspicion().map(String::from),
        };
        let has_room = self.tools.len() < MAX_PINS_A_SERVER;
        match self.tools.get_mut(&*key(name)) {
            Some(pin) if pin.latest().digest == tool.digest() => return false,
            Some(pin) => pin.changed = (pin.pinned.digest != tool.digest()).then(version),
            None if has_room => {
                _ = self.tools.insert(
                    key(name).into(),
                    Pin { pinned: version(), accepted: false, changed: None },
                )
            }
            None => return false,
        }
        true
    }
}

/// A name that holds a secret is stored masked, with a hash to tell it from others.
pub(super) fn key(name: &str) -> Cow<'_, str> {
    match redact::text(name) {
        masked if masked == name => masked,
        masked => format!("{masked}#{:.16}", Digest::of(&[name.as_bytes()])).into(),
    }
}

impl Pins {
    pub fn new(home: &Home) -> Self {
        Self(Folder::new(home, "pins"))
    }

    pub fn all(&self) -> Result<Vec<ServerPins>, Error> {
        let mut servers: Vec<ServerPins> = self
            .0
            .files()?
            .iter()
            .filter_map(|path| store::read(path).transpose())
            .collect::<Result<_, _>>()?;
        servers.sort_by(|a, b| a.server.cmp(&b.server));
        Ok(servers)
    }

    /// Accepts the definition that the person was shown, and no later one.
    pub fn accept(&self, server: &str, tool: &str, shown: Digest) -> Result<(), Error> {
        let _lock = self.0.lock()?;
        let mut pins = self.read(server)?;
        let pin = pins.tools.get_mut(tool).filter(|pin| pin.latest().digest == shown);
        let pin = pin.ok_or_else(|| {
            Error::Refused(
                "the definition changed again meanwhile; run the command once more".into(),
            )
        })?;
        if let Some(changed) = pin.changed.take() {
            pin.pinned = changed;
        }
        pin.accepted = true;
        store::write(&self.path(server), &pins)
    }

    /// Pins the tools that are new, and keeps changed definitions for review.
    pub(crate) fn observe<'a>(
        &self,
        server: &str,
        listed: impl Iterator<Item = (&'a str, &'a Tool, Json<'a>)>,
    ) -> Result<ServerPins, Error> {
        let _lock = self.0.lock()?;
        let mut pins = self.read(server)?;
        if listed.filter(|(name, tool, definition)| pins.note(name, tool, *definition)).count() > 0
        {
            store::write(&self.path(server), &pins)?;
        }
        Ok(pins)
    }

    pub(crate) fn read(&self, server: &str) -> Result<ServerPins, Error> {
        Ok(store::read(&self.path(server))?
            .unwrap_or_else(|| ServerPins { server: server.into(), ..ServerPins::default() }))
    }

    pub(crate) fn stamp(&self, server: &str) -> Stamp {
        store::stamp(&self.path(server))
    }

    fn path(&self, server: &str) -> PathBuf {
        self.0.path_for(&[server.as_bytes()])
    }
}
