//! What an eval is to run, and where.

use std::{collections::HashSet, time::Duration};

use ferrule_api::{Client, registry::Entry};
use parking_lot::Mutex;

use crate::Suite;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Model {
    Live,
    /// Live, and its turns are written down.
    Recorded,
    Mock,
}

pub struct Runner<'a> {
    pub client: &'a Client,
    pub control_url: &'a str,
    /// With one, each run gets a worker of its own, here.
    pub worker_key: Option<&'a str>,
    pub suite: &'a Suite,
    pub agent: &'a Entry,
    pub version_id: &'a str,
    pub model: Model,
    /// In place of the agent's.
    pub model_name: Option<String>,
    pub max_tasks: usize,
    pub open_runs: Mutex<HashSet<String>>,
}

impl Runner<'_> {
    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_millis(self.suite.settings.timeout_ms.get())
    }
}
