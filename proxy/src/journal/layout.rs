//! The files of the journal folder, and the locks on them.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
};

use ferrule_engine::chain::{Link, VERSION};

use serde::{Deserialize, Serialize};

use ferrule_api::os::{private_file, private_folder};

/// The checkpoint of the last record known to be on disk.
pub(super) const HEAD: &str = "head.json";
/// The checkpoint of the last record that pruning removed.
pub(super) const PRUNED: &str = "pruned.json";
/// Where the stream is to be shipped. It is there until control has every record.
pub(super) const DESTINATION: &str = "destination.json";
/// The number of the last record in a segment that control has whole.
pub(super) const SHIPPED: &str = "shipped.json";
/// In a stream's folder, held by its writer. In the journal's, held by whoever prunes.
pub(super) const LOCK: &str = "lock";

const ID_DIGITS: usize = 24;
const MAX_CHECKPOINT_BYTES: u64 = 1024;

/// Milliseconds and then chance, in hex: ids sort by when their process began.
pub(super) fn new_stream_id() -> io::Result<String> {
    let chance = u64::from_le_bytes(ferrule_api::id::random().map_err(io::Error::other)?);
    Ok(format!("{:012x}{:012x}", ferrule_api::now(), chance >> 16))
}

#[derive(Serialize, Deserialize)]
struct Checkpoint {
    version: u32,
    #[serde(flatten)]
    link: Link,
}

#[derive(Clone, Debug)]
pub(super) struct Stream {
    pub(super) id: String,
    pub(super) folder: PathBuf,
}

#[derive(Clone, Debug)]
pub(super) struct Segment {
    pub(super) first_seq: u64,
    pub(super) path: PathBuf,
}

impl Stream {
    pub(super) fn at(root: &Path, id: &str) -> Self {
        Self { id: id.into(), folder: root.join(id) }
    }

    /// Every stream, oldest first.
    pub(super) fn all(root: &Path) -> io::Result<Vec<Self>> {
        let is_id =
            |id: &&String| id.len() == ID_DIGITS && id.bytes().all(|b| b.is_ascii_hexdigit());
        Ok(names_in(root)?.iter().filter(is_id).map(|id| Self::at(root, id)).collect())
    }

    /// Makes the stream's folder and returns the lock that marks it as live. The folder is
    /// filled under another name, so that nobody sees it unlocked or without a head.
    pub(super) fn create(&self, destination: Option<&super::Destination>) -> io::Result<File> {
        let draft = Self { id: self.id.clone(), folder: self.folder.with_extension("new") };
        let fill = || {
            private_folder().recursive(true).create(&draft.folder)?;
            private_file().create(true).open(self.folder.with_file_name(LOCK))?;
            let lock = private_file().create(true).open(draft.folder.join(LOCK))?;
            lock.lock()?;
            draft.write_checkpoint(HEAD, Link::default())?;
            destination
                .iter()
                .try_for_each(|destination| draft.write_whole(DESTINATION, destination))?;
            fs::rename(&draft.folder, &self.folder)?;
            Ok(lock)
        };
        fill().inspect_err(|_| drop(fs::remove_dir_all(&draft.folder)))
    }

    /// Removes the whole stream, in one step as readers see it.
    pub(super) fn remove(&self) -> io::Result<()> {
        let gone = self.folder.with_extension("gone");
        fs::rename(&self.folder, &gone)?;
        fs::remove_dir_all(gone)
    }

    pub(super) fn is_live(&self) -> io::Result<bool> {
        match if_present(File::open(self.folder.join(LOCK)))?.map(|lock| lock.try_lock_shared()) {
            None | Some(Ok(())) => Ok(false),
            Some(Err(TryLockError::WouldBlock)) => Ok(true),
            Some(Err(TryLockError::Error(error))) => Err(error),
        }
    }

    /// A segment is named for its first record, so a reader can find a record without an index.
    pub(super) fn segment(&self, first_seq: u64) -> Segment {
        Segment { first_seq, path: self.folder.join(format!("{first_seq:012}.jsonl")) }
    }

    /// The segments, in order.
    pub(super) fn segments(&self) -> io::Result<Vec<Segment>> {
        let segment = |name: &String| {
            let first_seq = name.strip_suffix(".jsonl")?.parse().ok()?;
            Some(Segment { first_seq, path: self.folder.join(name) })
        };
        let mut segments: Vec<Segment> =
            names_in(&self.folder)?.iter().filter_map(segment).collect();
        segments.sort_by_key(|segment| segment.first_seq);
        Ok(segments)
    }

    /// Fails with [`ErrorKind::InvalidData`] when the file is there but holds no checkpoint.
    pub(super) fn read_checkpoint(&self, name: &str) -> io::Result<Option<Link>> {
        let Some(file) = if_present(File::open(self.folder.join(name)))? else { return Ok(None) };
        let mut bytes = Vec::new();
        file.take(MAX_CHECKPOINT_BYTES).read_to_end(&mut bytes)?;
        match serde_json::from_slice(&bytes) {
            Ok(Checkpoint { version: VERSION, link }) => Ok(Some(link)),
            _ => Err(io::Error::new(ErrorKind::InvalidData, "not a version 1 checkpoint")),
        }
    }

    pub(super) fn write_checkpoint(&self, name: &str, link: Link) -> io::Result<()> {
        self.write_whole(name, &Checkpoint { version: VERSION, link })
    }

    fn write_whole(&self, name: &str, content: &impl Serialize) -> io::Result<()> {
        let path = self.folder.join(name);
        let draft = path.with_extension("new");
        let mut file = private_file().create(true).truncate(true).open(&draft)?;
        file.write_all(&serde_json::to_vec(content)?)?;
        file.sync_data()?;
        fs::rename(draft, path)
    }

    /// Makes the names of the stream and of its files outlast a power cut.
    pub(super) fn sync_names(&self) -> io::Result<()> {
        self.folder.ancestors().take(2).try_for_each(ferrule_api::os::sync_folder)
    }
}

/// The names in a folder, sorted; none if there is no such folder.
fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in if_present(fs::read_dir(folder))?.into_iter().flatten() {
        names.extend(entry?.file_name().into_string());
    }
    names.sort();
    Ok(names)
}

pub(super) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
