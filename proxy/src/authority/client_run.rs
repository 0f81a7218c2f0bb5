//! The one run of all wrappers that a client starts for an agent. It lasts as long as the client's
//! process, so ending a wrapper brings no fresh budget and sheds no label.

use std::{fs, time::Duration};

use ferrule_engine::SharedRun;
use serde::{Deserialize, Serialize};

use super::{
    ledger::{Ledger, Stored},
    store::{self, Error, Folder},
};
use crate::{Home, platform::ClientProcess};

const UNSEEN_CLIENT_KEPT: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ClientRun {
    pub(super) id: String,
    client: ClientProcess,
    pub(super) run: SharedRun,
}

/// Returns the run's id too.
pub(super) fn join(
    home: &Home,
    agent: &str,
    client: &ClientProcess,
) -> Result<(Ledger<ClientRun>, String), Error> {
    let folder = Folder::new(home, "runs");
    let ledger = Ledger::<ClientRun>::new(
        folder.clone(),
        agent,
        &[agent.as_bytes(), client.key().as_bytes()],
    );
    let page = ledger.open()?;
    if !page.state.id.is_empty() {
        return Ok((ledger, page.state.id));
    }
    let id = ferrule_api::id::new("run")?;
    page.save(ClientRun { id: id.clone(), client: client.clone(), run: SharedRun::default() })?;
    for path in folder.files()? {
        let is_old = || {
            path.metadata()
                .and_then(|file| file.modified())
                .is_ok_and(|at| at.elapsed().is_ok_and(|age| age > UNSEEN_CLIENT_KEPT))
        };
        if let Ok(Some(Stored::<ClientRun> { state, .. })) = store::read(&path)
            && state.client.is_alive().map_or_else(is_old, |is_alive| !is_alive)
        {
            let _ = fs::remove_file(&path);
        }
    }
    Ok((ledger, id))
}
