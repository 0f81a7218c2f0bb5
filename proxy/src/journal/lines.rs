//! Reads the lines of a run of files, one at a time and within the record limit.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
    vec,
};

use ferrule_engine::chain::{MAX_RECORD_BYTES, Record};

use super::{
    Error,
    layout::{Stream, if_present},
};

pub(super) struct Lines {
    waiting: vec::IntoIter<PathBuf>,
    reader: Option<BufReader<File>>,
    path: PathBuf,
    number: u64,
    bytes: Vec<u8>,
}

pub(super) struct Line<'a> {
    /// Without the newline. A line past the record limit is cut there.
    pub(super) bytes: &'a [u8],
    pub(super) path: &'a Path,
    pub(super) number: u64,
    /// The last file ends here without a newline: a write in progress, or one that was cut off.
    pub(super) torn: bool,
}

impl<'a> Line<'a> {
    pub(super) fn record(&self) -> Option<Record<'a>> {
        Record::parse(self.bytes)
    }
}

impl Lines {
    pub(super) fn of_stream(stream: &Stream) -> Result<Self, Error> {
        let segments = stream.segments().map_err(Error::reading(&stream.folder))?;
        let paths: Vec<PathBuf> = segments.into_iter().map(|segment| segment.path).collect();
        let path = stream.folder.clone();
        Ok(Self { waiting: paths.into_iter(), reader: None, path, number: 0, bytes: Vec::new() })
    }

    pub(super) fn of_file(path: &Path) -> Result<Self, Error> {
        let reader = Some(buffered(File::open(path).map_err(Error::reading(path))?));
        let waiting = vec::IntoIter::default();
        Ok(Self { waiting, reader, path: path.into(), number: 0, bytes: Vec::new() })
    }

    /// The file and line that would come next.
    pub(super) fn end(&self) -> (&Path, u64) {
        (&self.path, self.number + 1)
    }

    pub(super) fn next(&mut self) -> Result<Option<Line<'_>>, Error> {
        let ended = self.read().map_err(|cause| Error::Read { path: self.path.clone(), cause })?;
        Ok(ended.map(|ended| Line {
            bytes: self.bytes.strip_suffix(b"\n").unwrap_or(&self.bytes),
            path: &self.path,
            number: self.number,
            torn: !ended && self.waiting.len() == 0,
        }))
    }

    /// Reads a line, if there is one, and says whether it ended before its file did.
    fn read(&mut self) -> io::Result<Option<bool>> {
        self.bytes.clear();
        loop {
            if let Some(reader) = &mut self.reader
                && reader.take(MAX_RECORD_BYTES as u64).read_until(b'\n', &mut self.bytes)? > 0
            {
                self.number += 1;
                let ended = self.bytes.ends_with(b"\n")
                    || (self.bytes.len() == MAX_RECORD_BYTES && reader.skip_until(b'\n')? > 0);
                if !ended {
                    // What a writer adds now would read as a line that starts in the middle.
                    self.reader = None;
                }
                return Ok(Some(ended));
            }
            let Some(path) = self.waiting.next() else { return Ok(None) };
            (self.path, self.number) = (path, 0);
            // A segment may have been pruned since it was listed.
            self.reader = if_present(File::open(&self.path))?.map(buffered);
        }
    }
}

fn buffered(file: File) -> BufReader<File> {
    BufReader::with_capacity(32 << 10, file)
}
