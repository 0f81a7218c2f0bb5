//! Counting use. A server, tool or prompt is registered when a call to it is first allowed.

use ferrule_api::registry::{Draft, Kind};

use super::{content::Sort, versions};
use crate::{
    error::Result,
    store::{Sql, sql},
    tx::{Actor, Tx},
};

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) calls: u64,
    pub(crate) refused: u64,
    pub(crate) threats: u64,
    pub(crate) cost: u64,
}

pub(crate) async fn add_to_agent(tx: &mut Tx, agent_id: &str, tally: Tally) -> Result<()> {
    update(tx, tally).then(sql!("WHERE id = ?", agent_id)).run(tx).await.map(drop)
}

pub(crate) async fn add_to_name<K: Kind>(tx: &mut Tx, name: &str, tally: Tally) -> Result<()> {
    let count = update(tx, tally).then(sql!(
        "WHERE tenant_id = ? AND kind = ? AND name = ?",
        tx.tenant_id,
        K::NAME,
        name
    ));
    // The name in a refused call is whatever the agent made up.
    if count.clone().run(&mut *tx).await? > 0 || tally.calls == tally.refused {
        return Ok(());
    }
    match versions::create(
        tx,
        Actor::SYSTEM,
        Sort::of::<K>(),
        Draft { name: Some(name.into()), ..Draft::default() },
    )
    .await
    {
        Ok(_) => count.run(tx).await.map(drop),
        // An odd name or a full registry must not hold up the audit.
        Err(error) if error.status.is_client_error() => Ok(()),
        Err(error) => Err(error),
    }
}

fn update(tx: &Tx, Tally { calls, refused, threats, cost }: Tally) -> Sql {
    sql!(
        "UPDATE entries SET calls = calls + ?, refused = refused + ?, threats = threats + ?, cost = cost + ?, last_used_at = ?",
        calls,
        refused,
        threats,
        cost,
        tx.now
    )
}
