//! An agent's budgets and rate counts, shared by all its proxies on this machine.

use std::{fs::File, io::Read, os::unix::fs::FileExt, path::PathBuf};

use ferrule_engine::AgentState;
use serde::{Deserialize, Serialize};

use super::store::{self, Error, Folder};
use crate::Home;

pub(super) struct Ledger {
    folder: Folder,
    path: PathBuf,
    agent: String,
}

/// The ledger's file, locked.
pub(super) struct Page {
    file: File,
    path: PathBuf,
    length: usize,
    agent: String,
    pub(super) state: AgentState,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    /// For a person who looks for an agent's file.
    agent: String,
    state: AgentState,
}

impl Ledger {
    pub(super) fn new(home: &Home, agent: &str) -> Self {
        let folder = Folder::new(home, "agents");
        Self { path: folder.path_for(&[agent.as_bytes()]), folder, agent: agent.into() }
    }

    pub(super) fn open(&self) -> Result<Page, Error> {
        let mut file = self.folder.open_locked(&self.path)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(store::failed(&self.path))?;
        let state = if bytes.is_empty() {
            AgentState::default()
        } else {
            store::decode::<Stored>(&self.path, &bytes)?.state
        };
        Ok(Page {
            file,
            path: self.path.clone(),
            length: bytes.len(),
            agent: self.agent.clone(),
            state,
        })
    }
}

impl Page {
    /// One write in place, padded over the old text: this is on the path of every call, where a
    /// new file and a rename would cost more than all the rest.
    pub(super) fn save(self, state: AgentState) -> Result<(), Error> {
        if state == self.state {
            return Ok(());
        }
        let mut bytes = store::encode(&self.path, &Stored { agent: self.agent, state })?;
        bytes.resize(bytes.len().max(self.length), b' ');
        self.file.write_all_at(&bytes, 0).map_err(store::failed(&self.path))
    }
}
