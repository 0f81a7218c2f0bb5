//! Keeps all streams together within the size limit by removing the oldest closed segments.

use std::{
    fs::{self, File, TryLockError},
    io::{self, BufRead, BufReader, Read, Write},
    path::Path,
    time::SystemTime,
};

use ferrule_engine::chain::{Link, Record};

use super::{
    layout::{LOCK, PRUNED, Segment, Stream, if_present},
    outbox,
};
use ferrule_api::os::private_file;

/// What a stream's two checkpoints may take.
const CHECKPOINT_BYTES: u64 = 256;
const MAX_ANCHOR_BYTES: u64 = 1024;

pub(super) enum Pruned {
    Done,
    /// There is no room, and that is mostly for what control has not taken of this agent's.
    Full,
    /// Another process is pruning, verifying or exporting.
    Later,
}

/// How much of the limit is left free for what is written before the next round.
pub(super) fn headroom(max_bytes: u64) -> u64 {
    max_bytes / 16
}

struct Closed<'a> {
    stream: &'a Stream,
    segment: Segment,
    next: Option<Segment>,
    bytes: u64,
    written: SystemTime,
}

pub(super) fn prune(
    root: &Path,
    max_bytes: u64,
    shipping_agent: Option<&str>,
) -> io::Result<Pruned> {
    let Some(lock) = if_present(private_file().create(true).open(root.join(LOCK)))? else {
        return Ok(Pruned::Done);
    };
    match lock.try_lock() {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => return Ok(Pruned::Later),
        Err(TryLockError::Error(error)) => return Err(error),
    }
    let streams = Stream::all(root)?;
    let mut closed = Vec::new();
    let (mut total, mut own_backlog) = (0, 0);
    for stream in &streams {
        let (bytes, backlog) = measure(stream, &mut closed)?;
        total += bytes;
        if backlog > 0
            && outbox::destination_of(stream)?.is_some_and(|it| Some(&*it.agent) == shipping_agent)
        {
            own_backlog += backlog;
        }
    }
    closed.sort_by_key(|closed| closed.written);
    for oldest in closed {
        if total <= max_bytes - headroom(max_bytes) {
            break;
        }
        total = total.saturating_sub(remove(&oldest)?);
    }
    Ok(if total > max_bytes && own_backlog > max_bytes / 2 { Pruned::Full } else { Pruned::Done })
}

/// Returns the stream's size. Of the segments that nobody writes any more, those that may go are
/// added to `closed`, and the size of those that await shipping is returned too.
fn measure<'a>(stream: &'a Stream, closed: &mut Vec<Closed<'a>>) -> io::Result<(u64, u64)> {
    // Asked first: a stream that has ended by now starts no segment after the listing.
    let live = stream.is_live()?;
    let prunable = outbox::prunable_up_to(stream)?;
    let (mut total, mut backlog) = (CHECKPOINT_BYTES, 0);
    let mut written = SystemTime::UNIX_EPOCH;
    let mut segments = stream.segments()?.into_iter().peekable();
    while let Some(segment) = segments.next() {
        let Some(file) = if_present(fs::metadata(&segment.path))? else { continue };
        total += file.len();
        // A stream loses its segments in order, even if the clock went back.
        written = written.max(file.modified()?);
        let next = segments.peek().cloned();
        if next.as_ref().map_or(!live && prunable == u64::MAX, |next| {
            next.first_seq.saturating_sub(1) <= prunable
        }) {
            closed.push(Closed { stream, segment, next, bytes: file.len(), written });
        } else if next.is_some() || !live {
            backlog += file.len();
        }
    }
    Ok((total, backlog))
}

/// Returns how many bytes were freed.
fn remove(closed: &Closed<'_>) -> io::Result<u64> {
    let Closed { stream, segment, next, bytes, .. } = closed;
    let Some(next) = next else { return stream.remove().map(|()| bytes + CHECKPOINT_BYTES) };
    // The next segment may be so new that its anchor is not written yet.
    let Some(boundary) = anchor(next)? else { return Ok(0) };
    let before = stream.read_checkpoint(PRUNED).ok().flatten().unwrap_or_default();
    if segment.first_seq > before.seq.saturating_add(1) {
        // The new boundary is about to cover the gap, so this is the last chance to tell of it.
        let (id, seq) = (&stream.id, segment.first_seq);
        let _ =
            writeln!(io::stderr(), "ferrule: journal stream {id} had lost records before {seq}");
    }
    stream.write_checkpoint(PRUNED, boundary)?;
    stream.sync_names()?;
    fs::remove_file(&segment.path)?;
    Ok(*bytes)
}

fn anchor(segment: &Segment) -> io::Result<Option<Link>> {
    let mut line = Vec::new();
    BufReader::new(File::open(&segment.path)?.take(MAX_ANCHOR_BYTES))
        .read_until(b'\n', &mut line)?;
    Ok(line.strip_suffix(b"\n").and_then(Record::parse).and_then(|record| record.anchor()))
}
