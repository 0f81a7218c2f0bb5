//! Where the gate gets its policy, the state of its run and agent, approvals and pins. So far
//! there is one authority, the local one, which keeps them in files under `FERRULE_HOME`.

pub mod approvals;
mod baseline;
mod ledger;
pub mod pins;
pub mod policy_file;
mod store;

use std::{path::Path, sync::Arc};

use approvals::Inbox;
use baseline::StoredBaseline;
use ferrule_engine::{AgentState, Millis, Policy, Run, detect::own_files::Guard};
use ledger::Ledger;
use parking_lot::{Mutex, MutexGuard};
use pins::Pins;
use policy_file::{PolicyFile, Reload};
pub use store::Error;
pub(crate) use store::Stamp;

use crate::{Home, gate::Identity};

pub(crate) struct Authority {
    file: PolicyFile,
    ledger: Ledger,
    run: Mutex<Run>,
    baseline: StoredBaseline,
    pub(crate) inbox: Inbox,
    pub(crate) pins: Pins,
    pub(crate) own_files: Guard,
}

/// The run's state and the agent's, held against every other thread and process.
pub(crate) struct State<'a> {
    pub(crate) run: MutexGuard<'a, Run>,
    pub(crate) agent: AgentState,
    page: Result<Option<ledger::Page>, Error>,
}

impl Authority {
    pub(crate) fn new(home: &Home, file: PolicyFile, identity: &Identity) -> Self {
        let baseline = StoredBaseline::open(home, identity);
        let mut run = Run::default();
        run.baseline = baseline.last();
        Self {
            own_files: own_files(home, file.path()),
            file,
            ledger: Ledger::new(home, &identity.agent),
            run: Mutex::new(run),
            baseline,
            inbox: Inbox::new(home),
            pins: Pins::new(home),
        }
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.file.policy()
    }

    pub(crate) fn reload_if_changed(&self) -> Option<Reload> {
        self.file.reload_if_changed()
    }

    pub(crate) fn keep_baseline(&self) {
        self.baseline.keep(self.run.lock().baseline.clone());
    }

    /// If the agent's state cannot be read it is blank here, and [`State::save`] says why.
    pub(crate) fn state(&self, policy: &Policy) -> State<'_> {
        let run = self.run.lock();
        let page = policy.uses_agent_state().then(|| self.ledger.open()).transpose();
        let agent = page.iter().flatten().next().map(|page| page.state.clone()).unwrap_or_default();
        State { run, agent, page }
    }
}

impl State<'_> {
    pub(crate) fn save(self) -> Result<(), Error> {
        self.page?.map_or(Ok(()), |page| page.save(self.agent))
    }
}

/// What `protect_ferrule` protects.
pub fn own_files(home: &Home, policy: &Path) -> Guard {
    let text = |path: &Path| path.to_string_lossy().into_owned();
    let spellings = |path: &Path| [std::path::absolute(path).ok(), path.canonicalize().ok()];
    let mut paths: Vec<String> = [home.path(), policy]
        .into_iter()
        .flat_map(spellings)
        .flatten()
        .map(|path| text(&path))
        .collect();
    paths.dedup();
    let (user_home, folder) = (std::env::home_dir(), std::env::current_dir().ok());
    Guard::new(
        &paths,
        user_home.as_deref().map(text).as_deref(),
        folder.as_deref().map(text).as_deref(),
    )
}

pub fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond().max(0).unsigned_abs()
}
