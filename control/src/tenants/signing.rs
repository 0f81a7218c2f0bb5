//! The key with which a tenant's bundles and checkpoints are signed.

use ferrule_api::{
    access::SigningKey,
    signing::{Signed, Signer, Succession},
};
use serde::Deserialize;
use serde_json::json;

use crate::{
    audit::{Actor, record},
    auth::{ADMINS, READERS},
    error::{Error, Result},
    registry,
    store::{On, Stored, sql},
    web::{Ctx, Json, Routes},
};

pub(super) fn routes(routes: &mut Routes) {
    routes.add(
        "GET /v1/signing-key",
        READERS,
        "Get the public key of bundles and checkpoints",
        get,
    );
    routes.add(
        "POST /v1/signing-key/rotate",
        ADMINS,
        "Replace the signing key; the old one vouches for the new",
        rotate,
    );
}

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

fn signer(seed: &str) -> Result<Signer> {
    Signer::from_seed(seed).ok_or_else(|| Error::internal("a tenant's signing key is damaged"))
}

async fn get(ctx: Ctx, (): ()) -> Result<Json<SigningKey>> {
    let Keys { signer, successions } = Keys::of(&ctx.app.db, ctx.tenant_id()).await?;
    Ok(Json(SigningKey { public_key: signer.public_key(), successions }))
}

async fn rotate(ctx: Ctx, (): ()) -> Result<Json<SigningKey>> {
    let mut tx = ctx.begin().await?;
    let (Keys { signer: old, mut successions }, seed) =
        (Keys::of(&mut tx, ctx.tenant_id()).await?, Signer::new_seed()?);
    let public_key = signer(&seed)?.public_key();
    successions.push(old.sign(&Succession { next_key: public_key.clone() })?);
    sql!(
        "UPDATE tenants SET signing_seed = ?, successions_json = ? WHERE id = ?",
        seed,
        Stored(&successions),
        tx.tenant_id
    )
    .run(&mut tx)
    .await?;
    record(
        &mut tx,
        Actor::of(&ctx),
        "signing_key.rotated",
        ctx.tenant_id(),
        &json!({"public_key": public_key}),
    )?;
    registry::publish_all(&mut tx, None).await?;
    tx.commit().await.map(|()| Json(SigningKey { public_key, successions }))
}
