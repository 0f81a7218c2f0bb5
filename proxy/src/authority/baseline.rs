//! An agent's usual behaviour with one server, kept so that each run need not warm up afresh.

use std::path::PathBuf;

use ferrule_engine::Baseline;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::store::{self, Folder};
use crate::{Home, authority::Identity, log::note};

pub(super) struct StoredBaseline {
    folder: Folder,
    path: PathBuf,
    last: Mutex<Baseline>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    baseline: Baseline,
}

impl StoredBaseline {
    /// Losing a baseline costs only a warm-up, so a file that cannot be read counts as none.
    pub(super) fn open(home: &Home, identity: &Identity) -> Self {
        let folder = Folder::new(home, "baselines");
        let path = folder.path_for(&[identity.agent.as_bytes(), identity.server.as_bytes()]);
        let last = store::read::<Stored>(&path).ok().flatten().map(|stored| stored.baseline);
        Self { folder, path, last: Mutex::new(last.unwrap_or_default()) }
    }

    pub(super) fn last(&self) -> Baseline {
        self.last.lock().clone()
    }

    pub(super) fn keep(&self, baseline: Baseline) {
        if std::mem::replace(&mut *self.last.lock(), baseline.clone()) != baseline
            && let Err(error) =
                self.folder.lock().and_then(|_lock| store::write(&self.path, &Stored { baseline }))
        {
            note!("{error}");
        }
    }
}
