//! Checks an export line by line. It needs no server.

use ferrule_engine::chain::{Fault, Link, Record};
use serde::Serialize;

use super::{Boundary, Checkpoint, ExportHeader};
use crate::signing::{Signed, lineage};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Damage {
    /// A record, or a signed statement about the chain, is not what was written.
    Altered,
    /// Records are gone, and not behind a signed boundary.
    Truncated,
    /// The chain holds together, but is not the one that a checkpoint was made of.
    Forked,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub ok: bool,
    pub damage: Option<Damage>,
    /// The first bad record.
    pub seq: Option<u64>,
    pub records: u64,
    pub pruned: u64,
    pub head: Link,
    /// The key that signed the export.
    pub key: String,
    /// Kept checkpoints that lie behind the boundary, and so could not be compared.
    pub checkpoints_pruned: usize,
}

pub struct Verifier {
    tenant_id: String,
    /// Still to be passed, the nearest last.
    checkpoints: Vec<Link>,
    report: Report,
}

impl Verifier {
    /// `None` if the line is no export's header. `kept` are checkpoints from elsewhere.
    pub fn start(header: &[u8], kept: &[Signed]) -> Option<Self> {
        let header = serde_json::from_slice::<ExportHeader>(header)
            .ok()
            .filter(|header| header.ferrule_audit_export == 1)?;
        let report = Report { key: header.head.key.clone(), ..Report::default() };
        let mut verifier = Self { tenant_id: String::new(), checkpoints: Vec::new(), report };
        if let Err((damage, seq)) = verifier.read_statements(&header, kept) {
            verifier.fail(damage, seq);
        }
        Some(verifier)
    }

    pub fn line(&mut self, line: &[u8]) {
        if self.report.damage.is_some() || line.trim_ascii().is_empty() {
            return;
        }
        let expected = self.report.head.seq + 1;
        let record = Record::parse(line.trim_ascii_end())
            .filter(|record| record.envelope.stream == self.tenant_id);
        match record
            .ok_or(Fault::Altered)
            .and_then(|record| self.report.head.check_next(&record).map(|()| record.link))
        {
            Err(Fault::Missing | Fault::Truncated) => self.fail(Damage::Truncated, expected),
            Err(Fault::Altered | Fault::Reordered) => self.fail(Damage::Altered, expected),
            Ok(link) => {
                self.report.head = link;
                self.report.records += 1;
                self.pass_checkpoints();
            }
        }
    }

    pub fn finish(mut self) -> Report {
        if !self.checkpoints.is_empty() {
            self.fail(Damage::Truncated, self.report.head.seq + 1);
        }
        Report { ok: self.report.damage.is_none(), ..self.report }
    }

    fn read_statements(
        &mut self,
        header: &ExportHeader,
        kept: &[Signed],
    ) -> Result<(), (Damage, u64)> {
        let head: Checkpoint = header.head.open().ok_or((Damage::Altered, 0))?;
        let same_hands = |signed: &Signed, tenant_id: &str| {
            let related = |older: &Signed, newer: &Signed| {
                lineage(&older.key, &header.successions).contains(&newer.key)
            };
            tenant_id == head.tenant_id && related(signed, &header.head)
        };
        if let Some(signed) = &header.boundary {
            let boundary =
                signed.open().filter(|Boundary(boundary)| same_hands(signed, &boundary.tenant_id));
            self.report.head = boundary.ok_or((Damage::Truncated, 1))?.0.link;
            self.report.pruned = self.report.head.seq;
        }
        for signed in kept {
            let checkpoint: Checkpoint = signed.open().ok_or((Damage::Altered, 0))?;
            // One that is newer than the export may be by a key that the export has not heard of.
            if checkpoint.link.seq <= head.link.seq && !same_hands(signed, &checkpoint.tenant_id) {
                return Err((Damage::Forked, checkpoint.link.seq));
            }
            match checkpoint.link.seq < self.report.pruned {
                true => self.report.checkpoints_pruned += 1,
                false => self.checkpoints.push(checkpoint.link),
            }
        }
        self.checkpoints.push(head.link);
        self.checkpoints.sort_by_key(|link| std::cmp::Reverse(link.seq));
        self.tenant_id = head.tenant_id;
        self.pass_checkpoints();
        Ok(())
    }

    fn pass_checkpoints(&mut self) {
        let head = self.report.head;
        while let Some(checkpoint) =
            self.checkpoints.pop_if(|checkpoint| checkpoint.seq <= head.seq)
        {
            if checkpoint != head {
                self.fail(Damage::Forked, checkpoint.seq);
            }
        }
    }

    fn fail(&mut self, damage: Damage, seq: u64) {
        self.report.damage.get_or_insert(damage);
        self.report.seq.get_or_insert(seq);
    }
}
