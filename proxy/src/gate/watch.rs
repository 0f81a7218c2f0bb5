//! Following the policy and the pins while the proxy runs.

use std::{sync::Arc, time::Duration};

use ferrule_engine::Digest;
use serde::Serialize;

use super::{Gate, Identity};
use crate::{
    authority::policy_file::Reload,
    log::{self, note},
};

const LOOK_EVERY: Duration = Duration::from_millis(250);
const LOOKS_A_MINUTE: u64 = 240;

#[derive(Serialize)]
struct PolicyRecord<'a> {
    #[serde(flatten)]
    identity: &'a Identity,
    /// Of the policy in force afterwards.
    policy_hash: Digest,
    loaded: bool,
}

impl Gate {
    pub(crate) async fn follow_changes(self: Arc<Self>) {
        for look in 1_u64.. {
            let reload = self.authority.next_reload(LOOK_EVERY).await;
            if look % LOOKS_A_MINUTE == 0 {
                self.authority.keep_baseline();
            }
            self.with_members().for_each(Self::follow_pins);
            let Some(reload) = reload else { continue };
            match &reload {
                Reload::Loaded(policy) => note!("loaded the policy ({:.12})", policy.hash()),
                Reload::Failed(why) => {
                    log::block(&format!("ferrule: the old policy stays in force, since {why}"))
                }
            }
            let (policy_hash, loaded) =
                (self.authority.policy().hash(), matches!(reload, Reload::Loaded(_)));
            self.append("policy", &PolicyRecord { identity: &self.identity, policy_hash, loaded });
            self.with_members().for_each(Self::reconsider_list);
            self.authority.keep_policy();
        }
    }
}
