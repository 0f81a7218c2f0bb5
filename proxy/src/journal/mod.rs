//! The journal: hash-chained records, written before a call is forwarded.
//!
//! Each process writes a stream of its own, so appending takes no lock that another process
//! holds. `docs/journal.md` describes the files.

mod clock;
mod history;
mod layout;
mod lines;
mod outbox;
mod prune;
mod snapshot;
#[cfg(test)]
mod tests;
mod upkeep;
mod verify;
mod writer;

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use ferrule_engine::chain::Unwritable;

use serde::Serialize;

pub(crate) use self::outbox::{Destination, Outbox};
pub use self::{
    history::{Entry, History},
    snapshot::Snapshot,
    verify::{Problem, State, Verdict, verify_file},
};
use self::{layout::Stream, upkeep::Upkeep, writer::Writer};
use crate::Home;

const FOLDER: &str = "journal";
/// The kind of a stream's last record, when its process ended in good order.
const CLOSING: &str = "close";
const SMALLEST_LIMIT: u64 = 64 << 10;

/// When records reach the disk. Either way they outlive the process once `append` returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Fsync {
    /// Four times a second, in the background
    #[default]
    Grouped,
    /// Before each call is forwarded
    Always,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub fsync: Fsync,
    /// The limit on all streams together.
    pub max_bytes: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { fsync: Fsync::default(), max_bytes: 1 << 30 }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot write the journal at {}: {cause}; make room there, or set FERRULE_HOME to a folder you can write", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("the journal file {} was removed or changed while in use; restart the proxy", .0.display())]
    Disturbed(PathBuf),
    #[error("the journal could not be synced to disk: {0}; check the disk and restart the proxy")]
    Sync(String),
    #[error("cannot journal a record: {0}")]
    Record(#[from] Unwritable),
    #[error("a journal limit of {0} bytes is too small; give at least {SMALLEST_LIMIT}")]
    LimitTooSmall(u64),
    #[error(
        "the journal is full of records that control has not taken; bring control back, or raise --journal-size"
    )]
    Full,
    #[error("the journal is closed")]
    Closed,
    #[error("cannot write the export: {0}")]
    Export(#[source] io::Error),
}

impl Error {
    fn reading(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Read { path: path.into(), cause }
    }

    fn writing(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Write { path: path.into(), cause }
    }
}

pub struct Journal {
    root: PathBuf,
    stream_id: String,
    writer: Arc<Mutex<Writer>>,
    upkeep: Upkeep,
}

impl Journal {
    /// Checks that the folder can be written. The stream's files appear with its first record.
    pub fn open(home: &Home, options: Options) -> Result<Self, Error> {
        Self::open_for(home, options, None)
    }

    /// With a destination, no record is pruned before it has been shipped.
    pub(crate) fn open_for(
        home: &Home,
        options: Options,
        destination: Option<Destination>,
    ) -> Result<Self, Error> {
        if options.max_bytes < SMALLEST_LIMIT {
            return Err(Error::LimitTooSmall(options.max_bytes));
        }
        let root = home.folder(FOLDER).map_err(Error::writing(home.path()))?;
        let usable = || -> io::Result<_> {
            crate::platform::check_folder(&root)?;
            let stream_id = layout::new_stream_id()?;
            let writer =
                Arc::new(Mutex::new(Writer::new(root.clone(), &stream_id, options, destination)));
            let upkeep = Upkeep::start(Arc::clone(&writer), root.clone(), options.max_bytes)?;
            Ok(Self { root: root.clone(), stream_id, writer, upkeep })
        };
        usable().map_err(Error::writing(&root))
    }

    /// Records `body`, which must serialize as an object, and returns the record's number. After
    /// an error, the record is not in the journal.
    pub fn append(&self, kind: &'static str, body: &impl Serialize) -> Result<u64, Error> {
        let mut writer = lock(&self.writer);
        let seq = writer.append(kind, body)?;
        if writer.take_wish_for_upkeep() {
            self.upkeep.wake();
        }
        Ok(seq)
    }

    /// Writes the closing record and waits for the disk. Dropping the journal does the same.
    pub fn close(&self) {
        lock(&self.writer).close();
        self.upkeep.finish();
        lock(&self.writer).release();
    }

    pub(crate) fn last_seq(&self) -> u64 {
        lock(&self.writer).last_seq()
    }

    pub(crate) fn outbox(&self) -> Outbox {
        Outbox::of(Stream::at(&self.root, &self.stream_id))
    }

    pub fn stream_id(&self) -> &str {
        &self.stream_id
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.close();
    }
}

/// The writer changes its state only after a write, so a panic elsewhere leaves it whole.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
