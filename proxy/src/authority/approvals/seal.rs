//! An approver must see what the journal redacts, such as the address that a mail goes to. So a
//! pending call's arguments are stored encrypted, where no search of the folder turns them up.
//! The key lies beside them: this does not keep out someone who can read all of the folder.
//!
//! A sealed file is a version byte, a nonce, and the ChaCha20-Poly1305 ciphertext.

use std::path::Path;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde_json::value::RawValue;

use crate::authority::store::{self, Error, Folder};

const VERSION: u8 = 1;

/// The caller holds the folder's lock.
pub(super) fn write(folder: &Folder, path: &Path, arguments: &RawValue) -> Result<(), Error> {
    let key_path = folder.path("key");
    if !key_path.exists() {
        store::write_bytes(&key_path, &random::<32>()?)?;
    }
    let (nonce, mut sealed) = (random::<NONCE_LEN>()?, arguments.get().as_bytes().to_vec());
    key(folder)?
        .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), name(path), &mut sealed)
        .map_err(|_| store::damaged(path, "it cannot be encrypted"))?;
    store::write_bytes(path, &[&[VERSION], nonce.as_slice(), &sealed].concat())
}

pub(super) fn open(folder: &Folder, path: &Path) -> Result<Option<Box<RawValue>>, Error> {
    let Some(mut bytes) = store::read_bytes(path)? else { return Ok(None) };
    let key = key(folder)?;
    let mut open = || {
        let [VERSION, rest @ ..] = bytes.as_mut_slice() else { return None };
        let (nonce, sealed) = rest.split_first_chunk_mut()?;
        serde_json::from_slice(
            key.open_in_place(Nonce::assume_unique_for_key(*nonce), name(path), sealed).ok()?,
        )
        .ok()
    };
    open().map(Some).ok_or_else(|| store::damaged(path, "it cannot be decrypted"))
}

/// Binds the ciphertext to its request, so that one call's arguments cannot be shown for another.
fn name(path: &Path) -> Aad<&[u8]> {
    Aad::from(path.file_name().unwrap_or_default().as_encoded_bytes())
}

fn key(folder: &Folder) -> Result<LessSafeKey, Error> {
    let path = folder.path("key");
    let bytes = store::read_bytes(&path)?.unwrap_or_default();
    UnboundKey::new(&CHACHA20_POLY1305, &bytes)
        .map(LessSafeKey::new)
        .map_err(|_| store::damaged(&path, "it is not a key"))
}

fn random<const N: usize>() -> Result<[u8; N], Error> {
    crate::id::random().map_err(Error::Refused)
}
