//! An approver must see what the journal redacts, such as the address that a mail goes to. So a
//! pending call's arguments are stored encrypted, where no search of the folder turns them up.
//! The key lies beside them: this does not keep out someone who can read all of the folder.

use std::path::Path;

use ferrule_api::{id, seal};
use serde_json::value::RawValue;

use crate::authority::store::{self, Error, Folder};

/// The caller holds the folder's lock.
pub(super) fn write(folder: &Folder, path: &Path, arguments: &RawValue) -> Result<(), Error> {
    let key_path = folder.path("key");
    if !key_path.exists() {
        store::write_bytes(&key_path, &id::random::<32>()?)?;
    }
    let sealed = seal::seal(&key(folder)?, name(path), arguments.get().as_bytes());
    store::write_bytes(path, &sealed.map_err(|why| store::damaged(&key_path, why))?)
}

pub(super) fn open(folder: &Folder, path: &Path) -> Result<Option<Box<RawValue>>, Error> {
    let Some(sealed) = store::read_bytes(path)? else { return Ok(None) };
    let arguments = seal::open(&key(folder)?, name(path), sealed)
        .and_then(|plain| serde_json::from_slice(&plain).ok());
    arguments.map(Some).ok_or_else(|| store::damaged(path, "it cannot be decrypted"))
}

/// Binds the ciphertext to its request, so that one call's arguments cannot be shown for another.
fn name(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_encoded_bytes()
}

fn key(folder: &Folder) -> Result<Vec<u8>, Error> {
    Ok(store::read_bytes(&folder.path("key"))?.unwrap_or_default())
}
