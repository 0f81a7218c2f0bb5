//! Checks chains, and names the first bad record of each.

use std::{collections::BTreeMap, io::ErrorKind, path::Path};

use ferrule_engine::chain::{Fault, Link, Record};
use serde::Serialize;

use super::{
    CLOSING, Error,
    layout::{HEAD, PRUNED, Stream},
    lines::{Line, Lines},
};

/// What checking one stream found.
#[derive(Debug, Serialize)]
pub struct Verdict {
    pub stream: String,
    pub state: State,
    /// How many records were checked and found good.
    pub records: u64,
    /// How many records come before those: pruned, or not in the exported file.
    pub pruned: u64,
    /// The last good record.
    pub head: Link,
    /// Whether the stream ends in part of a record. Its call was never forwarded.
    pub torn_tail: bool,
    pub problem: Option<Problem>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// A process is writing the stream.
    Live,
    Closed,
    /// There is no closing record: the process was killed, or still ran when this was exported.
    Unclosed,
}

#[derive(Debug, Serialize)]
pub struct Problem {
    pub fault: Fault,
    pub seq: u64,
    pub file: String,
    pub line: u64,
}

impl Verdict {
    fn starting_after(stream: &str, head: Link) -> Self {
        let (stream, state) = (stream.into(), State::Unclosed);
        Self { stream, state, records: 0, pruned: head.seq, head, torn_tail: false, problem: None }
    }

    /// Blames the record after the last good one, unless something is already at fault.
    fn fail(&mut self, fault: Fault, (file, line): (&Path, u64)) {
        let (seq, file) = (self.head.seq.saturating_add(1), file.display().to_string());
        self.problem.get_or_insert(Problem { fault, seq, file, line });
    }

    fn check(&mut self, record: &Record<'_>, line: &Line<'_>, checkpoints: &[Link]) {
        if let Some(problem) = &mut self.problem {
            if problem.fault == Fault::Missing && problem.seq == record.link.seq {
                problem.fault = Fault::Reordered;
            }
            return;
        }
        // A chain that was rewritten from some record on is sound, but not the one remembered.
        let contradicts = |known: &Link| known.seq == record.link.seq && *known != record.link;
        let is_foreign =
            record.envelope.stream != self.stream || checkpoints.iter().any(contradicts);
        match self.head.check_next(record) {
            Err(fault) => self.fail(fault, (line.path, line.number)),
            Ok(()) if is_foreign => self.fail(Fault::Altered, (line.path, line.number)),
            Ok(()) => {
                (self.head, self.records) = (record.link, self.records + 1);
                self.state =
                    if record.envelope.kind == CLOSING { State::Closed } else { State::Unclosed };
            }
        }
    }
}

pub(super) fn verify_stream(stream: &Stream) -> Result<Verdict, Error> {
    let live = stream.is_live().map_err(Error::reading(&stream.folder))?;
    // Read before the records, so that a writer cannot move the head past what is then read.
    let (head, pruned) = (checkpoint(stream, HEAD)?, checkpoint(stream, PRUNED)?);
    let boundary = pruned.unwrap_or_default();
    let checkpoints = [head.unwrap_or_default(), boundary];

    let mut verdict = Verdict::starting_after(&stream.id, boundary);
    let mut lines = Lines::of_stream(stream)?;
    while let Some(line) = lines.next()? {
        match line.record() {
            _ if line.torn => verdict.torn_tail = true,
            None => verdict.fail(Fault::Altered, (line.path, line.number)),
            Some(record) => {
                // Pruning writes its boundary first, and may have been killed before it removed.
                if verdict.records == 0
                    && verdict.problem.is_none()
                    && record.link.seq <= boundary.seq
                {
                    verdict =
                        Verdict::starting_after(&stream.id, record.anchor().unwrap_or_default());
                }
                verdict.check(&record, &line, &checkpoints);
            }
        }
    }
    if checkpoints.iter().any(|known| known.seq > verdict.head.seq) {
        let (file, line) = lines.end();
        verdict.fail(Fault::Truncated, (file, line - u64::from(verdict.torn_tail)));
    }
    // Without a head nothing shows that the stream ever went on.
    let head_file = stream.folder.join(HEAD);
    match head {
        Err(fault) => verdict.fail(fault, (&head_file, 1)),
        Ok(_) if pruned == Err(Fault::Altered) => {
            verdict.fail(Fault::Altered, (&stream.folder.join(PRUNED), 1))
        }
        Ok(_) => {}
    }
    if live {
        verdict.state = State::Live;
    }
    Ok(verdict)
}

fn checkpoint(stream: &Stream, name: &str) -> Result<Result<Link, Fault>, Error> {
    match stream.read_checkpoint(name) {
        Ok(link) => Ok(link.ok_or(Fault::Missing)),
        Err(cause) if cause.kind() == ErrorKind::InvalidData => Ok(Err(Fault::Altered)),
        Err(cause) => Err(Error::Read { path: stream.folder.join(name), cause }),
    }
}

/// Checks an exported file. It has no checkpoints, so a stream may start at any segment and end
/// anywhere; the verdicts say where each did.
pub fn verify_file(path: &Path) -> Result<Vec<Verdict>, Error> {
    let mut verdicts = BTreeMap::new();
    let mut stream = String::from("unknown");
    let mut lines = Lines::of_file(path)?;
    while let Some(line) = lines.next()? {
        let record = line.record();
        if let Some(record) = record {
            record.envelope.stream.clone_into(&mut stream);
        }
        let start = || record.and_then(|record| record.anchor()).unwrap_or_default();
        let verdict = verdicts
            .entry(stream.clone())
            .or_insert_with(|| Verdict::starting_after(&stream, start()));
        match record {
            Some(record) => verdict.check(&record, &line, &[]),
            None if line.torn => verdict.fail(Fault::Truncated, (line.path, line.number)),
            None => verdict.fail(Fault::Altered, (line.path, line.number)),
        }
    }
    let mut verdicts: Vec<Verdict> = verdicts.into_values().collect();
    // One damaged line can upset two streams; the earlier complaint is the cause.
    verdicts.sort_by_key(|verdict| verdict.problem.as_ref().map(|problem| problem.line));
    Ok(verdicts)
}
