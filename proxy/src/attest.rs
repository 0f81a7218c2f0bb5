//! Receipts: a server's signed word that it received one call. They are noted, and decide nothing.

use std::{collections::HashMap, path::Path, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use ferrule_engine::{document::Document, json::Json};
use ring::{
    hmac,
    signature::{ED25519, UnparsedPublicKey},
};
use serde::{Deserialize, Serialize};

use crate::placeholders::fill;

/// In a request's `_meta`, and in its result's.
pub(crate) const CALL_TOKEN: &str = "dev.ferrule/call-token";
const RECEIPT: &str = "dev.ferrule/receipt";
const SHORTEST_SECRET: usize = 16;

pub(crate) struct Receivers(HashMap<String, Key>);

enum Key {
    Shared(hmac::Key),
    Public(Vec<u8>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Option<u32>,
    receivers: HashMap<String, WrittenKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenKey {
    hmac_sha256: Option<String>,
    ed25519: Option<String>,
}

#[derive(Deserialize)]
struct Receipt {
    receiver_id: String,
    tool_name: String,
    call_token: String,
    #[serde(default)]
    payload_ref: String,
    signature: String,
}

/// What a call was sent with.
pub(crate) struct Expected {
    pub(crate) tool: String,
    pub(crate) call_token: String,
}

#[derive(Serialize)]
pub(crate) struct Attestation<'a> {
    pub(crate) status: &'static str,
    /// Only one that has a key here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) receiver_id: Option<&'a str>,
    pub(crate) call_token: &'a str,
}

impl Receivers {
    pub(crate) fn read(path: Option<&Path>) -> Result<Option<Arc<Self>>, String> {
        let Some(path) = path else { return Ok(None) };
        let shown = path.display();
        let document = Document::decode(
            &ferrule_api::document_bytes(path)
                .map_err(|error| format!("cannot read the receivers {shown}: {error}"))?,
        );
        // Not with its line, which may hold a key.
        let file: File = document.parse().map_err(|problem| {
            format!(
                "{shown}:{}: {}",
                document.place(&problem).0,
                ferrule_engine::redact::text(&problem.message)
            )
        })?;
        if file.version.is_some_and(|version| version != 1) {
            return Err(format!("{shown}: write `version: 1`, or upgrade Ferrule"));
        }
        let key = |(id, written): (String, WrittenKey)| {
            written
                .key()
                .map_err(|why| format!("{shown}: receiver {id:?}: {why}"))
                .map(|key| (id, key))
        };
        Ok(Some(Arc::new(Self(file.receivers.into_iter().map(key).collect::<Result<_, _>>()?))))
    }

    pub(crate) fn check<'a>(
        &'a self,
        expected: &'a Expected,
        result: Option<Json<'_>>,
    ) -> Attestation<'a> {
        let receipt = result.and_then(|result| {
            serde_json::from_str::<Receipt>(result.get("_meta")?.get(RECEIPT)?.text()).ok()
        });
        let known = receipt.as_ref().and_then(|receipt| self.0.get_key_value(&receipt.receiver_id));
        let status = match (&receipt, known) {
            (None, _) => "unverified_no_receipt",
            (_, None) => "unverified_unknown_receiver",
            (Some(receipt), Some((_, key))) if !receipt.is_signed_by(key) => {
                "unverified_signature_invalid"
            }
            (Some(receipt), _)
                if (&receipt.tool_name, &receipt.call_token)
                    != (&expected.tool, &expected.call_token) =>
            {
                "unverified_mismatch"
            }
            _ => "attested",
        };
        Attestation {
            status,
            receiver_id: known.map(|(id, _)| id.as_str()),
            call_token: &expected.call_token,
        }
    }
}

impl WrittenKey {
    fn key(&self) -> Result<Key, String> {
        match [&self.hmac_sha256, &self.ed25519].map(|text| text.as_deref().map(fill).transpose()) {
            [Err(why), _] | [_, Err(why)] => Err(why),
            [Ok(Some(secret)), Ok(None)] if secret.len() >= SHORTEST_SECRET => {
                Ok(Key::Shared(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())))
            }
            [Ok(None), Ok(Some(public))] => BASE64_STANDARD
                .decode(public)
                .ok()
                .filter(|key| key.len() == 32)
                .map(Key::Public)
                .ok_or("`ed25519` is 32 bytes in base64".into()),
            _ => Err(format!(
                "give either `ed25519`, or an `hmac_sha256` of at least {SHORTEST_SECRET} characters"
            )),
        }
    }
}

impl Receipt {
    fn is_signed_by(&self, key: &Key) -> bool {
        let message = [
            "ferrule receipt 1",
            &self.receiver_id,
            &self.tool_name,
            &self.call_token,
            &self.payload_ref,
        ]
        .join("\n");
        BASE64_STANDARD.decode(&self.signature).is_ok_and(|signature| match key {
            Key::Shared(key) => hmac::verify(key, message.as_bytes(), &signature).is_ok(),
            Key::Public(key) => {
                UnparsedPublicKey::new(&ED25519, key).verify(message.as_bytes(), &signature).is_ok()
            }
        })
    }
}
