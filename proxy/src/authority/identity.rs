//! Whose calls a gate decides, and for which server.

use std::sync::{Arc, OnceLock};

use serde::Serialize;

#[derive(Clone, Serialize)]
pub(crate) struct Identity {
    /// Not known until control has been reached.
    #[serde(serialize_with = "once_known")]
    pub(crate) run: Arc<OnceLock<String>>,
    pub(crate) agent: String,
    pub(crate) server: String,
}

impl Identity {
    pub(crate) fn run_id(&self) -> Option<&str> {
        self.run.get().map(String::as_str)
    }

    pub(crate) fn at(&self, server: &str) -> Self {
        Self { server: server.into(), ..self.clone() }
    }
}

fn once_known<S: serde::Serializer>(
    run: &OnceLock<String>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    run.get().serialize(serializer)
}
