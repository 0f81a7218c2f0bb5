//! The key with which a tenant's bundles and checkpoints are signed.

use ferrule_api::signing::{Signed, Signer};
use serde::Deserialize;

use crate::{
    error::{Error, Result},
    store::{On, sql},
};

pub(crate) struct Keys {
    pub(crate) signer: Signer,
    pub(crate) successions: Vec<Signed>,
}

impl Keys {
    pub(crate) async fn of<'a>(on: impl Into<On<'a>>, tenant_id: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Row {
            signing_seed: String,
            successions: Vec<Signed>,
        }
        let row: Row =
            sql!("SELECT signing_seed, successions_json FROM tenants WHERE id = ?", tenant_id)
                .one(on)
                .await?;
        Ok(Self { signer: signer(&row.signing_seed)?, successions: row.successions })
    }
}

pub(crate) fn signer(seed: &str) -> Result<Signer> {
    Signer::from_seed(seed).ok_or_else(|| Error::internal("a tenant's signing key is damaged"))
}
