//! State that several proxies on this machine change with each call: an agent's budgets and rate
//! counts, and the run that one client's wrappers share.

use std::{fs::File, io::Read, marker::PhantomData, path::PathBuf};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::store::{self, Error, Folder};

pub(super) struct Ledger<T> {
    folder: Folder,
    path: PathBuf,
    agent: String,
    of: PhantomData<T>,
}

/// The ledger's file, locked.
pub(super) struct Page<T> {
    file: File,
    path: PathBuf,
    length: usize,
    agent: String,
    pub(super) state: T,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Stored<T> {
    /// For a person who looks for an agent's file.
    agent: String,
    pub(super) state: T,
}

impl<T: Default + DeserializeOwned> Ledger<T> {
    /// `names` tell it from the others in the folder.
    pub(super) fn new(folder: Folder, agent: &str, names: &[&[u8]]) -> Self {
        Self { path: folder.path_for(names), folder, agent: agent.into(), of: PhantomData }
    }

    pub(super) fn open(&self) -> Result<Page<T>, Error> {
        let mut file = self.folder.open_locked(&self.path)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(store::failed(&self.path))?;
        let state = if bytes.is_empty() {
            T::default()
        } else {
            store::decode::<Stored<T>>(&self.path, &bytes)?.state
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

impl<T: PartialEq + Serialize> Page<T> {
    /// One write in place, padded over the old text: this is on the path of every call, where a
    /// new file and a rename would cost more than all the rest.
    pub(super) fn save(self, state: T) -> Result<(), Error> {
        if state == self.state {
            return Ok(());
        }
        let mut bytes = store::encode(&self.path, &Stored { agent: self.agent, state })?;
        bytes.resize(bytes.len().max(self.length), b' ');
        ferrule_api::os::write_at(&self.file, &bytes, 0).map_err(store::failed(&self.path))
    }
}
