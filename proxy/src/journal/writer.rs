//! Appends to one stream.

use std::{
    fs::{self, File},
    io, mem,
    path::PathBuf,
    sync::Arc,
};

use ferrule_engine::chain::{ANCHOR, Anchor, Envelope, Link};
use jiff::Timestamp;
use serde::Serialize;

use super::{CLOSING, Destination, Error, Fsync, Options, clock::TimeText, layout::Stream, prune};
use ferrule_api::os::{self, private_file};

const LARGEST_SEGMENT: u64 = 16 << 20;
/// A buffer that one large record has grown past this is given back.
const KEPT_BUFFER_BYTES: usize = 64 << 10;

pub(super) struct Writer {
    stream: Stream,
    fsync: Fsync,
    segment_bytes: u64,
    live_lock: Option<File>,
    segment: Option<OpenSegment>,
    head: Link,
    line: Vec<u8>,
    time: TimeText,
    bytes_since_upkeep: u64,
    sync_failure: Option<String>,
    closed: bool,
    pub(super) destination: Option<Destination>,
    pub(super) is_full: bool,
}

/// How far a stream has been written. Every segment before `file` is already on disk.
pub(super) struct Progress {
    pub(super) stream: Stream,
    pub(super) file: Arc<File>,
    pub(super) first_seq: u64,
    pub(super) head: Link,
}

#[derive(Serialize)]
struct Closing {}

impl Writer {
    pub(super) fn new(
        root: PathBuf,
        stream_id: &str,
        options: Options,
        destination: Option<Destination>,
    ) -> Self {
        Self {
            stream: Stream::at(&root, stream_id),
            fsync: options.fsync,
            segment_bytes: prune::headroom(options.max_bytes).min(LARGEST_SEGMENT),
            live_lock: None,
            segment: None,
            head: Link::default(),
            line: Vec::new(),
            time: TimeText::default(),
            bytes_since_upkeep: 0,
            sync_failure: None,
            closed: false,
            destination,
            is_full: false,
        }
    }

    pub(super) fn append(&mut self, kind: &str, body: &impl Serialize) -> Result<u64, Error> {
        if let Some(cause) = &self.sync_failure {
            return Err(Error::Sync(cause.clone()));
        }
        if self.closed {
            return Err(Error::Closed);
        }
        // What has begun can always be finished on record.
        if self.is_full && matches!(kind, "call" | "resumed") {
            return Err(Error::Full);
        }
        let now = Timestamp::now();
        if let Some(segment) = &mut self.segment {
            segment.check(now)?;
        }
        if self.segment.as_ref().is_none_or(|segment| segment.length >= self.segment_bytes) {
            self.start_segment()?;
        }
        if self.head.seq > 0 && self.segment.as_ref().is_some_and(|segment| segment.length == 0) {
            self.write(now, ANCHOR, &Anchor { previous: self.head.hash })?;
        }
        let written = self.write(now, kind, body);
        if self.line.capacity() > KEPT_BUFFER_BYTES {
            self.line = Vec::new();
        }
        written
    }

    fn write(&mut self, now: Timestamp, kind: &str, body: &impl Serialize) -> Result<u64, Error> {
        let segment = self.segment.as_mut().ok_or(Error::Closed)?;
        let envelope = Envelope { stream: &self.stream.id, time: self.time.of(now), kind };
        let head = self.head.write_next(envelope, body, &mut self.line)?;
        if let Err(cause) = os::write_at(&segment.file, &self.line, segment.length) {
            segment.take_back();
            return Err(Error::Write { path: segment.path.clone(), cause });
        }
        if self.fsync == Fsync::Always
            && let Err(cause) = segment.file.sync_data()
        {
            segment.take_back();
            return Err(self.fail_for_good(&cause));
        }
        segment.length += self.line.len() as u64;
        self.bytes_since_upkeep += self.line.len() as u64;
        self.head = head;
        Ok(head.seq)
    }

    fn start_segment(&mut self) -> Result<(), Error> {
        if self.live_lock.is_none() {
            self.live_lock = Some(
                self.stream
                    .create(self.destination.as_ref())
                    .map_err(Error::writing(&self.stream.folder))?,
            );
        }
        // Otherwise a power cut could keep the new segment and lose the end of the old one.
        if let Some(Err(cause)) = self.segment.as_ref().map(|full| full.file.sync_data()) {
            return Err(self.fail_for_good(&cause));
        }
        self.segment = Some(OpenSegment::create(&self.stream, self.head.seq + 1)?);
        if self.fsync == Fsync::Always {
            self.stream.sync_names().map_err(|cause| self.fail_for_good(&cause))?;
        }
        Ok(())
    }

    /// After a failed sync the kernel may have dropped the data, and a second try proves nothing.
    pub(super) fn fail_for_good(&mut self, cause: &io::Error) -> Error {
        Error::Sync(self.sync_failure.get_or_insert_with(|| cause.to_string()).clone())
    }

    /// True once for each quarter of a segment, so that pruning keeps up with a fast writer.
    pub(super) fn take_wish_for_upkeep(&mut self) -> bool {
        self.bytes_since_upkeep >= self.segment_bytes / 4
            && mem::take(&mut self.bytes_since_upkeep) > 0
    }

    pub(super) fn last_seq(&self) -> u64 {
        self.head.seq
    }

    pub(super) fn progress(&self) -> Option<Progress> {
        let segment = self.segment.as_ref().filter(|_| self.sync_failure.is_none())?;
        Some(Progress {
            stream: self.stream.clone(),
            file: Arc::clone(&segment.file),
            first_seq: segment.first_seq,
            head: self.head,
        })
    }

    pub(super) fn close(&mut self) {
        if self.head.seq > 0 {
            // Without this record the stream reads as interrupted, which is then the truth.
            let _ = self.append(CLOSING, &Closing {});
        }
        self.closed = true;
    }

    /// Lets other processes prune the whole stream.
    pub(super) fn release(&mut self) {
        self.live_lock = None;
    }
}

struct OpenSegment {
    file: Arc<File>,
    path: PathBuf,
    inode: u64,
    first_seq: u64,
    /// The bytes of whole records.
    length: u64,
    /// Whether a failed write may have left bytes past `length`.
    ragged: bool,
    checked_millisecond: i64,
}

impl OpenSegment {
    fn create(stream: &Stream, first_seq: u64) -> Result<Self, Error> {
        let path = stream.segment(first_seq).path;
        let file = private_file().create_new(true).open(&path).map_err(Error::writing(&path))?;
        let inode = os::identity(&file.metadata().map_err(Error::writing(&path))?);
        let file = Arc::new(file);
        Ok(Self { file, path, inode, first_seq, length: 0, ragged: false, checked_millisecond: 0 })
    }

    fn take_back(&mut self) {
        self.ragged = self.file.set_len(self.length).is_err();
    }

    /// Writes to a removed file succeed and are lost, so look for it, once a millisecond at most.
    fn check(&mut self, now: Timestamp) -> Result<(), Error> {
        if self.ragged {
            self.file.set_len(self.length).map_err(Error::writing(&self.path))?;
            self.ragged = false;
        }
        if self.checked_millisecond != now.as_millisecond() {
            let found = fs::metadata(&self.path);
            if !found
                .is_ok_and(|found| (os::identity(&found), found.len()) == (self.inode, self.length))
            {
                return Err(Error::Disturbed(self.path.clone()));
            }
            self.checked_millisecond = now.as_millisecond();
        }
        Ok(())
    }
}
