//! A view of the journal from which nothing is pruned.

use std::{
    fs::File,
    io::{self, Write},
};

use super::{
    Error, FOLDER,
    layout::{LOCK, Stream, if_present},
    lines::Lines,
    verify::{Verdict, verify_stream},
};
use crate::Home;

/// Proxies go on writing while this is held, and put off pruning until it is dropped.
pub struct Snapshot {
    streams: Vec<Stream>,
    _no_pruning: Option<File>,
}

impl Snapshot {
    pub fn take(home: &Home) -> Result<Self, Error> {
        let root = home.path().join(FOLDER);
        let take = || -> io::Result<_> {
            let lock = if_present(File::open(root.join(LOCK)))?;
            lock.iter().try_for_each(File::lock_shared)?;
            Ok(Self { streams: Stream::all(&root)?, _no_pruning: lock })
        };
        take().map_err(Error::reading(&root))
    }

    /// Checks each stream, oldest first.
    pub fn verify(&self) -> impl Iterator<Item = Result<Verdict, Error>> {
        self.streams.iter().map(verify_stream)
    }

    /// Copies every whole line as it is, damaged or not, stream after stream.
    pub fn export(&self, out: &mut impl Write) -> Result<(), Error> {
        for stream in &self.streams {
            let mut lines = Lines::of_stream(stream)?;
            while let Some(line) = lines.next()?.filter(|line| !line.torn) {
                out.write_all(line.bytes)
                    .and_then(|()| out.write_all(b"\n"))
                    .map_err(Error::Export)?;
            }
        }
        Ok(())
    }
}
