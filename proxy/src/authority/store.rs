//! Small JSON files that several processes share. Each carries the version of its format.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use ferrule_engine::Digest;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use ferrule_api::{
    Home,
    id::NoRandomness,
    os::{self, private_file},
};

const VERSION: u32 = 1;
const LOCK_WAIT: Duration = Duration::from_secs(5);
const LOCK_RETRY: Duration = Duration::from_micros(200);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {}: {cause}; check that FERRULE_HOME can be written", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{} is damaged ({cause}); restore it, or remove it to start afresh", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("{} is of format version {version}; upgrade Ferrule", path.display())]
    Newer { path: PathBuf, version: u32 },
    #[error("another process has held {} for over {LOCK_WAIT:?}; end it if it is stuck", .0.display())]
    Locked(PathBuf),
    #[error("{id} is no longer pending: it is {status}")]
    NotPending { id: String, status: &'static str },
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    NoRandomness(#[from] NoRandomness),
}

pub(super) fn failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { path: path.into(), cause }
}

pub(super) fn damaged(path: &Path, cause: impl ToString) -> Error {
    Error::Damaged { path: path.into(), cause: cause.to_string() }
}

/// One folder of `FERRULE_HOME`, created when it is first locked.
#[derive(Clone)]
pub(super) struct Folder {
    home: Home,
    name: &'static str,
}

impl Folder {
    pub(super) fn new(home: &Home, name: &'static str) -> Self {
        Self { home: home.clone(), name }
    }

    pub(super) fn path(&self, file: &str) -> PathBuf {
        self.home.path().join(self.name).join(file)
    }

    /// Names come from users and servers, so a file is named by their hash.
    pub(super) fn path_for(&self, names: &[&[u8]]) -> PathBuf {
        self.path(&format!("{:.32}.json", Digest::of(&[&names.join(&0xff)])))
    }

    pub(super) fn files(&self) -> Result<Vec<PathBuf>, Error> {
        let folder = self.path("");
        let paths = match fs::read_dir(&folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries.and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()),
        };
        let mut paths: Vec<PathBuf> = paths.map_err(failed(&folder))?;
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
        Ok(paths)
    }

    /// Held until the file is dropped.
    pub(super) fn lock(&self) -> Result<File, Error> {
        self.open_locked(&self.path("lock"))
    }

    pub(super) fn open_locked(&self, path: &Path) -> Result<File, Error> {
        let open = || private_file().read(true).create(true).truncate(false).open(path);
        let file = open()
            .or_else(|_| self.home.folder(self.name).and_then(|_| open()))
            .map_err(failed(path))?;
        let started = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::Error(cause)) => return Err(failed(path)(cause)),
                Err(TryLockError::WouldBlock) if started.elapsed() > LOCK_WAIT => {
                    return Err(Error::Locked(path.into()));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_RETRY),
            }
        }
    }
}

pub(super) fn encode(path: &Path, content: &impl Serialize) -> Result<Vec<u8>, Error> {
    #[derive(Serialize)]
    struct Versioned<T> {
        version: u32,
        #[serde(flatten)]
        content: T,
    }
    serde_json::to_vec(&Versioned { version: VERSION, content })
        .map_err(|cause| damaged(path, cause))
}

pub(super) fn decode<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    match serde_json::from_slice(bytes).map_err(|cause| damaged(path, cause))? {
        Versioned { version: VERSION } => {
            serde_json::from_slice(bytes).map_err(|cause| damaged(path, cause))
        }
        Versioned { version } => Err(Error::Newer { path: path.into(), version }),
    }
}

pub(super) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    read_bytes(path)?.map(|bytes| decode(path, &bytes)).transpose()
}

pub(super) fn read_bytes(path: &Path) -> Result<Option<Vec<u8>>, Error> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        bytes => bytes.map(Some).map_err(failed(path)),
    }
}

pub(super) fn write(path: &Path, content: &impl Serialize) -> Result<(), Error> {
    write_bytes(path, &encode(path, content)?)
}

/// Whole or not at all, and on disk before it returns. The caller holds the folder's lock.
pub(super) fn write_bytes(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let draft = path.with_file_name("draft");
    let write = || {
        let mut file = private_file().create(true).truncate(true).open(&draft)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        fs::rename(&draft, path)?;
        os::sync_folder(path.parent().unwrap_or(path))
    };
    write().map_err(failed(path))
}

/// Differs whenever a file has been written or replaced.
pub(crate) type Stamp = Option<(u64, u64, i128)>;

pub(super) fn stamp(path: &Path) -> Stamp {
    fs::metadata(path).ok().map(|file| (os::identity(&file), file.len(), os::changed_at(&file)))
}
