//! What control signs, with Ed25519: policy bundles, audit checkpoints and its own next key.

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// A statement whose signature cannot be passed off as that of another kind.
pub trait Statement: Serialize + DeserializeOwned {
    const PURPOSE: &'static str;
}

/// The signature is over the purpose, a newline and the payload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Signed {
    /// The statement, as JSON text.
    pub payload: String,
    /// The public key, in base64.
    pub key: String,
    pub signature: String,
}

/// A key's word for the one that replaces it.
#[derive(Serialize, Deserialize)]
pub struct Succession {
    pub next_key: String,
}

impl Statement for Succession {
    const PURPOSE: &'static str = "ferrule key succession 1";
}

pub struct Signer(Ed25519KeyPair);

impl Signer {
    /// From 32 secret bytes, in base64.
    pub fn from_seed(seed: &str) -> Option<Self> {
        Ed25519KeyPair::from_seed_unchecked(&BASE64_STANDARD.decode(seed).ok()?).ok().map(Self)
    }

    pub fn new_seed() -> Result<String, crate::id::NoRandomness> {
        Ok(BASE64_STANDARD.encode(crate::id::random::<32>()?))
    }

    pub fn public_key(&self) -> String {
        BASE64_STANDARD.encode(self.0.public_key())
    }

    pub fn sign<T: Statement>(&self, statement: &T) -> serde_json::Result<Signed> {
        let payload = serde_json::to_string(statement)?;
        let signature = BASE64_STANDARD.encode(self.0.sign(message::<T>(&payload).as_bytes()));
        Ok(Signed { payload, key: self.public_key(), signature })
    }
}

impl Signed {
    /// The statement, if [`Signed::key`] signed it. Whether that key is trusted is for the caller.
    pub fn open<T: Statement>(&self) -> Option<T> {
        let key = UnparsedPublicKey::new(&ED25519, BASE64_STANDARD.decode(&self.key).ok()?);
        key.verify(
            message::<T>(&self.payload).as_bytes(),
            &BASE64_STANDARD.decode(&self.signature).ok()?,
        )
        .ok()?;
        serde_json::from_str(&self.payload).ok()
    }
}

/// `key` and each key that took over from it, oldest first.
pub fn lineage(key: &str, successions: &[Signed]) -> Vec<String> {
    let mut keys = vec![key.to_owned()];
    for succession in successions {
        if keys.last() == Some(&succession.key)
            && let Some(Succession { next_key }) = succession.open()
        {
            keys.push(next_key);
        }
    }
    keys
}

fn message<T: Statement>(payload: &str) -> String {
    format!("{}\n{payload}", T::PURPOSE)
}
