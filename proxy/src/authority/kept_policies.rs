//! Every policy that has been in force here, by its hash, so that a past decision can be made again.

use ferrule_engine::{Digest, Policy};
use serde::{Deserialize, Serialize};

use super::{
    policy_file,
    store::{self, Error, Folder},
};
use crate::Home;

pub struct KeptPolicies(Folder);

#[derive(Serialize, Deserialize)]
struct Stored {
    /// The policy, and then those that bind it.
    sources: Vec<String>,
}

impl KeptPolicies {
    pub fn new(home: &Home) -> Self {
        Self(Folder::new(home, "policies"))
    }

    pub(crate) fn keep(&self, policy: &Policy) -> Result<(), Error> {
        let path = self.0.path(&format!("{}.json", policy.hash()));
        if path.exists() {
            return Ok(());
        }
        self.0.lock().and_then(|_lock| {
            store::write(&path, &Stored { sources: policy.sources().map(String::from).collect() })
        })
    }

    pub fn find(&self, hash: Digest) -> Result<Option<Policy>, Error> {
        let path = self.0.path(&format!("{hash}.json"));
        let Some(Stored { sources }) = store::read(&path)? else { return Ok(None) };
        let all: Result<Vec<Policy>, String> =
            sources.iter().map(|source| policy_file::compile(source)).collect();
        let mut all = all.map_err(|why| store::damaged(&path, why))?.into_iter();
        let policy = all
            .next()
            .map(|first| first.bound_by(all.collect()))
            .filter(|policy| policy.hash() == hash);
        policy.map(Some).ok_or_else(|| store::damaged(&path, "it is not the policy of that hash"))
    }
}
