//! A run's recent calls with their results, for telling a loop from work.

use std::collections::VecDeque;

use super::Millis;
use crate::Digest;

pub(crate) const MAX_LOOP_THRESHOLD: usize = 100;
const LONGEST_CYCLE: usize = 8;
/// A run that checks the same thing now and then is not stuck.
const PAUSE_THAT_ENDS_A_LOOP: Millis = 120_000;

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct History {
    /// Fingerprints of the call and of its result, newest first.
    steps: VecDeque<(u64, u64)>,
    last_step: Millis,
}

impl History {
    pub(crate) fn push(&mut self, request: Digest, result: u64, now: Millis) {
        if self.has_lapsed(now) {
            self.steps.clear();
        }
        self.steps.truncate(LONGEST_CYCLE * MAX_LOOP_THRESHOLD);
        self.steps.push_front((fingerprint(request), result));
        self.last_step = now;
    }

    /// The length of the cycle that this call would go round once more, if that cycle has just
    /// run `threshold` times with the same results.
    pub(crate) fn cycle(&self, request: Digest, threshold: usize, now: Millis) -> Option<usize> {
        (1..=LONGEST_CYCLE).filter(|_| !self.has_lapsed(now)).find(|&length| {
            self.steps.get(length - 1).is_some_and(|(call, _)| *call == fingerprint(request))
                && self.steps.len() >= length * threshold
                && (0..length * (threshold - 1))
                    .all(|step| self.steps.get(step) == self.steps.get(step + length))
        })
    }

    fn has_lapsed(&self, now: Millis) -> bool {
        now.saturating_sub(self.last_step) > PAUSE_THAT_ENDS_A_LOOP
    }
}

fn fingerprint(request: Digest) -> u64 {
    request.0.first_chunk().copied().map_or(0, u64::from_le_bytes)
}
