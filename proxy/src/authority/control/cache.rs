//! The last bundle that was verified, kept for a start with control down. It is also what pins
//! control's signing key and the generation, so neither can be swapped across a restart.

use std::path::{Path, PathBuf};

use ferrule_api::{
    sidecar::{Bundle, View},
    signing::Signed,
};
use ferrule_engine::Millis;
use serde::{Deserialize, Serialize};

use crate::{
    Home,
    authority::store::{self, Error, Folder},
    journal::Destination,
};

pub(super) struct Cache {
    folder: Folder,
    path: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Cached {
    pub(super) view: View,
    /// When control last vouched for the bundle.
    pub(super) confirmed_at: Millis,
    /// The run that the view speaks of, unless it ended with its proxy.
    pub(super) shared_run: Option<String>,
    pub(super) named_run: Option<String>,
    pub(super) needs_budget: bool,
}

impl Cache {
    /// One for each key, since two tenants may have agents of one name.
    pub(super) fn new(home: &Home, destination: &Destination) -> Self {
        let folder = Folder::new(home, "bundles");
        Self { path: path_for(&folder, destination), folder }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn read(&self) -> Result<Option<Cached>, Error> {
        store::read(&self.path)
    }

    /// The agent that another key served.
    pub(super) fn agent_id_of(&self, other: &Destination) -> Option<String> {
        let cached: Cached = store::read(&path_for(&self.folder, other)).ok()??;
        Some(cached.view.bundle.open::<Bundle>()?.agent_id)
    }

    /// Other proxies of the agent write here too, and may be ahead.
    pub(super) fn write(&self, mut cached: Cached) -> Result<(), Error> {
        let generation = |signed: &Signed| signed.open::<Bundle>().map(|bundle| bundle.generation);
        let _lock = self.folder.lock()?;
        if let Ok(Some(stored)) = self.read() {
            if generation(&stored.view.bundle) > generation(&cached.view.bundle) {
                return Ok(());
            }
            if stored.shared_run.is_some() && stored.shared_run == cached.shared_run {
                let known = cached.view.labels.clone();
                cached
                    .view
                    .labels
                    .extend(stored.view.labels.into_iter().filter(|label| !known.contains(label)));
            }
        }
        store::write(&self.path, &cached)
    }
}

fn path_for(folder: &Folder, destination: &Destination) -> PathBuf {
    folder.path_for(&[destination.agent.as_bytes(), destination.key_fingerprint.as_bytes()])
}
