//! A stream as the spool of what control does not have yet.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom},
};

use ferrule_api::sidecar::MAX_BATCH_RECORDS;
use ferrule_engine::chain::{Link, MAX_RECORD_BYTES, VERSION};
use serde::{Deserialize, Serialize};

use super::layout::{DESTINATION, SHIPPED, Stream, if_present};

/// A batch ends with the record that takes it past this.
const BATCH_BYTES: usize = 2 << 20;

/// Where a stream is to go, so that another proxy can ship what this one leaves.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Destination {
    version: u32,
    pub(crate) agent: String,
    pub(crate) key_fingerprint: String,
    pub(crate) run: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_workers: bool,
}

impl Destination {
    pub(crate) fn new(agent: &str, key_fingerprint: String, run: Option<String>) -> Self {
        Self { version: VERSION, agent: agent.into(), key_fingerprint, run, is_workers: false }
    }

    pub(crate) fn of_worker(self) -> Self {
        Self { is_workers: true, ..self }
    }
}

pub(crate) struct Outbox {
    stream: Stream,
    /// Where the last batch ended: its segment, its last record, and the offset after it.
    place: (u64, u64, u64),
}

impl Outbox {
    pub(super) fn of(stream: Stream) -> Self {
        Self { stream, place: (0, 0, 0) }
    }

    /// The streams whose process ended before control had all of them.
    pub(crate) fn abandoned(home: &crate::Home) -> io::Result<Vec<(Self, Destination)>> {
        let mut found = Vec::new();
        for stream in Stream::all(&home.path().join(super::FOLDER))? {
            if let Some(destination) = destination_of(&stream)?
                && !stream.is_live()?
            {
                found.push((Self::of(stream), destination));
            }
        }
        Ok(found)
    }

    pub(crate) fn stream_id(&self) -> &str {
        &self.stream.id
    }

    /// Whole lines from the record after `after`, up to `last` at most. Empty if there are none.
    pub(crate) fn batch(&mut self, after: u64, last: u64) -> io::Result<Vec<u8>> {
        let segments = self.stream.segments()?;
        let Some(segment) = segments.iter().rfind(|segment| segment.first_seq <= after + 1) else {
            let lost = || {
                io::Error::other(format!(
                    "control has lost record {}, which it had taken and which is pruned here",
                    after + 1
                ))
            };
            return if segments.is_empty() { Ok(Vec::new()) } else { Err(lost()) };
        };
        let (mut seq, mut offset) = match self.place {
            (first_seq, seq, offset) if (first_seq, seq) == (segment.first_seq, after) => {
                (seq, offset)
            }
            _ => (segment.first_seq.saturating_sub(1), 0),
        };
        let mut reader = BufReader::with_capacity(64 << 10, File::open(&segment.path)?);
        reader.seek(SeekFrom::Start(offset))?;
        let (mut batch, last) = (Vec::new(), last.min(after + MAX_BATCH_RECORDS as u64));
        while seq < last && batch.len() < BATCH_BYTES {
            let whole = batch.len();
            let read =
                reader.by_ref().take(MAX_RECORD_BYTES as u64).read_until(b'\n', &mut batch)?;
            if read == 0 || !batch.ends_with(b"\n") {
                batch.truncate(whole);
                break;
            }
            (seq, offset) = (seq + 1, offset + read as u64);
            if seq <= after {
                batch.clear();
            }
        }
        self.place = (segment.first_seq, seq, offset);
        Ok(batch)
    }

    /// Lets the segments up to this record be pruned. Only whole segments ever are.
    pub(crate) fn release_up_to(&self, seq: u64) -> io::Result<()> {
        let next_segment = self
            .stream
            .segments()?
            .into_iter()
            .map(|segment| segment.first_seq)
            .rfind(|first| *first <= seq + 1);
        let seq = next_segment.unwrap_or(0).saturating_sub(1);
        if seq > shipped(&self.stream) {
            self.stream.write_checkpoint(SHIPPED, Link { seq, ..Link::default() })?;
        }
        Ok(())
    }

    /// Control has all of it, and is the only place for it.
    pub(crate) fn discard(self) -> io::Result<()> {
        if_present(self.stream.remove()).map(drop)
    }

    /// Control has all of it, so from now on it is a stream like any other.
    pub(crate) fn finish(self) -> io::Result<()> {
        [DESTINATION, SHIPPED].iter().try_for_each(|name| {
            if_present(fs::remove_file(self.stream.folder.join(name))).map(drop)
        })
    }
}

pub(super) fn destination_of(stream: &Stream) -> io::Result<Option<Destination>> {
    let text = if_present(fs::read(stream.folder.join(DESTINATION)))?;
    Ok(text
        .and_then(|text| serde_json::from_slice::<Destination>(&text).ok())
        .filter(|it| it.version == VERSION))
}

/// The last record that pruning may remove.
pub(super) fn prunable_up_to(stream: &Stream) -> io::Result<u64> {
    Ok(if stream.folder.join(DESTINATION).try_exists()? { shipped(stream) } else { u64::MAX })
}

fn shipped(stream: &Stream) -> u64 {
    stream.read_checkpoint(SHIPPED).ok().flatten().map_or(0, |link| link.seq)
}
