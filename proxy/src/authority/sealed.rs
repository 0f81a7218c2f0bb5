//! Files that hold what the journal would redact: a pending call's arguments, a server's tokens, a
//! client's configuration. They are encrypted, so that no search of the folder turns them up. The
//! key lies beside them: this does not keep out someone who can read all of the folder.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use ferrule_api::{Home, id, seal};

use super::store::{self, Error, Folder};

/// The caller holds the folder's lock.
pub(super) fn write(folder: &Folder, path: &Path, plain: &[u8]) -> Result<(), Error> {
    let key_path = folder.path("key");
    if !key_path.exists() {
        store::write_bytes(&key_path, &id::random::<32>()?)?;
    }
    let sealed = seal::seal(&key(folder)?, name(path), plain);
    store::write_bytes(path, &sealed.map_err(|why| store::damaged(&key_path, why))?)
}

pub(super) fn open(folder: &Folder, path: &Path) -> Result<Option<Vec<u8>>, Error> {
    let Some(sealed) = store::read_bytes(path)? else { return Ok(None) };
    seal::open(&key(folder)?, name(path), sealed)
        .map(Some)
        .ok_or_else(|| store::damaged(path, "it cannot be decrypted"))
}

/// Binds the ciphertext to its place, so that one call's arguments cannot be shown for another.
fn name(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_encoded_bytes()
}

fn key(folder: &Folder) -> Result<Vec<u8>, Error> {
    Ok(store::read_bytes(&folder.path("key"))?.unwrap_or_default())
}

/// One such file, by what it is about.
#[derive(Clone)]
pub struct SealedFile {
    folder: Folder,
    path: PathBuf,
}

impl SealedFile {
    pub fn new(home: &Home, folder: &'static str, subject: &[u8]) -> Self {
        let folder = Folder::new(home, folder);
        Self { path: folder.path_for(&[subject]).with_extension("sealed"), folder }
    }

    pub fn read(&self) -> Result<Option<Vec<u8>>, Error> {
        open(&self.folder, &self.path)
    }

    pub fn write(&self, plain: &[u8]) -> Result<(), Error> {
        self.folder.lock().and_then(|_lock| write(&self.folder, &self.path, plain))
    }

    /// Returns whether it was there.
    pub fn remove(&self) -> Result<bool, Error> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true).map_err(store::failed(&self.path)),
        }
    }

    /// For reading, changing and writing it, against other processes.
    pub fn take_turn(&self) -> Result<fs::File, Error> {
        self.folder.open_locked(&self.path.with_extension("turn"))
    }
}
