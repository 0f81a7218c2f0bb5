//! What a replica keeps in memory of agents' policies. The database can give all of it again.

use std::{collections::HashMap, sync::Arc};

use ferrule_api::signing::Signed;
use ferrule_engine::{Label, Policy, detect::own_files::Guard};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::watch;

pub(crate) type Latest = Option<Arc<AgentView>>;

#[derive(Default)]
pub(crate) struct Views(pub(crate) Mutex<HashMap<String, watch::Sender<Latest>>>);

#[derive(Deserialize)]
pub(crate) struct AgentView {
    pub(crate) revision: u64,
    pub(crate) bundle: Signed,
    pub(crate) challenger_id: Option<String>,
    pub(crate) challenger: Option<Signed>,
    pub(crate) successions: Vec<Signed>,
    #[serde(skip)]
    pub(crate) runs: HashMap<String, RunView>,
}

#[derive(Clone, Default, PartialEq, Deserialize)]
pub(crate) struct RunView {
    pub(crate) id: String,
    pub(crate) ended: bool,
    pub(crate) labels: Vec<Label>,
    #[serde(skip)]
    pub(crate) outer: Vec<Signed>,
}

/// Policies by the signatures of their bundles.
#[derive(Default)]
pub(crate) struct Compiled(pub(crate) Mutex<HashMap<Vec<String>, Arc<InForce>>>);

pub(crate) struct InForce {
    pub(crate) policy: Policy,
    pub(crate) agent: String,
    pub(crate) is_paused: bool,
    /// Control does not know where the agent's machine keeps Ferrule's files.
    pub(crate) own_files: Guard,
}
