//! Showing and replacing a tenant's signing key.

use ferrule_api::{
    access::SigningKey,
    signing::{Signer, Succession},
};
use serde_json::json;

use crate::{
    caller::{ADMINS, READERS},
    error::Result,
    registry,
    signing::{Keys, signer},
    store::{Stored, sql},
    tx::{Actor, record},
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
