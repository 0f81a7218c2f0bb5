//! The journal as people read it: all streams in order of time, each call with its outcome.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    path::PathBuf,
};

use ferrule_engine::chain::{ANCHOR, Record};
use serde::Deserialize;

use super::{CLOSING, Error, FOLDER, layout::Stream, lines::Lines};
use crate::Home;

const CALL: &str = "call";
const OUTCOME: &str = "outcome";
/// Outcomes this many records after their call or fewer are read ahead as the calls go by.
const NEARBY: u64 = 4096;

pub enum Entry {
    /// A record and, for a call that has one, its outcome: both as they were written.
    Record {
        text: String,
        outcome: Option<String>,
    },
    Damaged {
        file: PathBuf,
        line: u64,
    },
}

/// Holds files open, and a bounded number of records, only for streams that overlap in time.
/// It checks no hashes and holds back no pruning.
pub struct History {
    cursors: Vec<Cursor>,
    /// The time of each cursor's next entry, and the cursor's index.
    queue: BinaryHeap<Reverse<(String, usize)>>,
}

impl History {
    pub fn read(home: &Home) -> Result<Self, Error> {
        let root = home.path().join(FOLDER);
        let mut history = Self { cursors: Vec::new(), queue: BinaryHeap::new() };
        for stream in Stream::all(&root).map_err(Error::reading(&root))? {
            let mut lines = Lines::of_stream(&stream)?;
            let first = lines.next()?.and_then(|line| line.record());
            let time = first.map_or("", |record| record.envelope.time);
            history.queue.push(Reverse((time.into(), history.cursors.len())));
            history.cursors.push(Cursor { stream, open: None, next: None });
        }
        Ok(history)
    }
}

impl Iterator for History {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let Reverse((_, index)) = self.queue.pop()?;
            let cursor = self.cursors.get_mut(index)?;
            let entry = cursor.next.take();
            match cursor.advance() {
                Ok(time) => self.queue.extend(time.map(|time| Reverse((time, index)))),
                Err(error) => return Some(Err(error)),
            }
            if let Some(entry) = entry {
                return Some(Ok(entry));
            }
        }
    }
}

struct Cursor {
    stream: Stream,
    open: Option<Box<(Lines, Outcomes)>>,
    next: Option<Entry>,
}

impl Cursor {
    /// Reads the next entry and returns its time.
    fn advance(&mut self) -> Result<Option<String>, Error> {
        let (lines, outcomes) = &mut **match &mut self.open {
            Some(open) => open,
            closed => closed
                .insert(Box::new((Lines::of_stream(&self.stream)?, Outcomes::of(&self.stream)?))),
        };
        while let Some(line) = lines.next()?.filter(|line| !line.torn) {
            let Some(record) = line.record() else {
                self.next = Some(Entry::Damaged { file: line.path.into(), line: line.number });
                return Ok(Some(String::new()));
            };
            let outcome = match record.envelope.kind {
                ANCHOR | CLOSING | OUTCOME => continue,
                CALL => outcomes.take(&self.stream, record.link.seq)?,
                _ => None,
            };
            self.next = Some(Entry::Record { text: record.text.into(), outcome });
            return Ok(Some(record.envelope.time.into()));
        }
        self.open = None;
        Ok(None)
    }
}

/// Finds outcomes, by the number of their call, with a second reader that runs ahead.
struct Outcomes {
    scout: Lines,
    scouted_seq: u64,
    nearby: BTreeMap<u64, String>,
    /// The few that took longer, gathered in one pass when first missed.
    late: Option<BTreeMap<u64, String>>,
}

impl Outcomes {
    fn of(stream: &Stream) -> Result<Self, Error> {
        Ok(Self {
            scout: Lines::of_stream(stream)?,
            scouted_seq: 0,
            nearby: BTreeMap::new(),
            late: None,
        })
    }

    fn take(&mut self, stream: &Stream, call: u64) -> Result<Option<String>, Error> {
        while !self.nearby.contains_key(&call) && self.scouted_seq < call.saturating_add(NEARBY) {
            let Some(line) = self.scout.next()? else { return Ok(self.take_found(call)) };
            let Some(record) = line.record() else { continue };
            self.scouted_seq = record.link.seq;
            if let Some(answered) = call_answered(&record).filter(|&answered| answered >= call) {
                self.nearby.insert(answered, record.text.into());
            }
        }
        if !self.nearby.contains_key(&call) && self.late.is_none() {
            self.late = Some(late_outcomes(stream)?);
        }
        Ok(self.take_found(call))
    }

    fn take_found(&mut self, call: u64) -> Option<String> {
        self.nearby.remove(&call).or_else(|| self.late.as_mut()?.remove(&call))
    }
}

fn late_outcomes(stream: &Stream) -> Result<BTreeMap<u64, String>, Error> {
    let mut late = BTreeMap::new();
    let mut lines = Lines::of_stream(stream)?;
    while let Some(line) = lines.next()? {
        if let Some(record) = line.record()
            && let Some(call) = call_answered(&record)
            && record.link.seq.saturating_sub(call) > NEARBY
        {
            late.insert(call, record.text.into());
        }
    }
    Ok(late)
}

fn call_answered(record: &Record<'_>) -> Option<u64> {
    #[derive(Deserialize)]
    struct Outcome {
        call: u64,
    }
    let text = (record.envelope.kind == OUTCOME).then_some(record.text)?;
    serde_json::from_str(text).ok().map(|Outcome { call }| call)
}
