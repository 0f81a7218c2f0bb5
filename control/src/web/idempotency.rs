//! A creation that is repeated with the same `Idempotency-Key` gets the first one's answer.

use axum::response::Response;
use base64::{Engine, prelude::BASE64_STANDARD};
use ferrule_api::seal;
use ferrule_engine::Digest;
use http::{HeaderValue, StatusCode, header, request::Parts};
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;

use super::output;
use crate::{
    app::App,
    caller::Caller,
    error::{Error, Result},
    store::sql,
};

const KEPT_FOR: SignedDuration = SignedDuration::from_hours(24);
const MAX_KEY_BYTES: usize = 255;

pub(super) struct Once {
    id: Digest,
    request: Digest,
    /// An answer can hold a new API key. It is stored under a key that takes the caller's own
    /// credential to make, so the database alone does not give it away.
    secret: Digest,
}

#[derive(Deserialize)]
struct Earlier {
    request_hash: Digest,
    status: Option<u16>,
    sealed_body: Option<String>,
}

impl Once {
    pub(super) fn asked(head: &Parts, caller: &Caller, body: &[u8]) -> Option<Result<Self>> {
        let key = head.headers.get("idempotency-key")?.as_bytes();
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
            return Some(Err(Error::bad_request(format!(
                "an Idempotency-Key has 1 to {MAX_KEY_BYTES} bytes"
            ))));
        }
        let credential =
            head.headers.get(header::AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
        let hash = |parts: &[&[u8]]| Digest::of(&[&parts.join(&b'\n')]);
        Some(Ok(Self {
            id: hash(&[caller.tenant_id.as_bytes(), caller.id.as_bytes(), key]),
            request: hash(&[head.uri.path().as_bytes(), body]),
            secret: hash(&[b"idempotency", credential, key]),
        }))
    }

    pub(super) async fn run(
        self,
        app: &App,
        create: impl Future<Output = Result<Response>>,
    ) -> Result<Response> {
        let claim = sql!(
            "INSERT INTO idempotent_requests (id, request_hash, created_at) VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
            self.id,
            self.request,
            Timestamp::now(),
        );
        if claim.run(app.db.writer()).await? == 0 {
            return self.replay(
                sql!("SELECT * FROM idempotent_requests WHERE id = ?", self.id)
                    .one(&app.db)
                    .await?,
            );
        }
        let (head, body) = match create.await {
            Ok(response) => response.into_parts(),
            Err(error) => {
                sql!("DELETE FROM idempotent_requests WHERE id = ?", self.id)
                    .run(app.db.writer())
                    .await?;
                return Err(error);
            }
        };
        let body = axum::body::to_bytes(body, usize::MAX).await.map_err(Error::internal)?;
        let sealed = BASE64_STANDARD
            .encode(seal::seal(&self.secret.0, &self.id.0, &body).map_err(Error::internal)?);
        sql!(
            "UPDATE idempotent_requests SET status = ?, sealed_body = ? WHERE id = ?",
            u32::from(head.status.as_u16()),
            sealed,
            self.id
        )
        .run(app.db.writer())
        .await?;
        Ok(Response::from_parts(head, body.into()))
    }

    fn replay(&self, earlier: Earlier) -> Result<Response> {
        if earlier.request_hash != self.request {
            return Err(Error::conflict("this Idempotency-Key was used for another request"));
        }
        let status = earlier.status.and_then(|status| StatusCode::from_u16(status).ok());
        let (status, sealed) = status.zip(earlier.sealed_body).ok_or_else(|| {
            Error::conflict("the first request with this Idempotency-Key has not been answered")
        })?;
        let body = BASE64_STANDARD
            .decode(sealed)
            .ok()
            .and_then(|sealed| seal::open(&self.secret.0, &self.id.0, sealed));
        let mut response = output::json(
            status,
            body.ok_or_else(|| Error::conflict("this was done already, under another token"))?,
        );
        response.headers_mut().insert("idempotent-replayed", HeaderValue::from_static("true"));
        Ok(response)
    }
}

pub(crate) async fn forget_old_requests(app: &App) -> Result<()> {
    sql!("DELETE FROM idempotent_requests WHERE created_at < ?", Timestamp::now() - KEPT_FOR)
        .run(app.db.writer())
        .await
        .map(drop)
}
