//! A sum over the recent past, in bounded memory.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::Millis;

const BUCKETS: Millis = 60;

/// Each amount is kept until a little after it leaves the window, never before, so no stretch of
/// the window's length can hold more than the limit.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Window(VecDeque<(Millis, u64)>);

impl Window {
    pub(crate) fn add(&mut self, amount: u64, now: Millis, length: Millis) {
        while self.0.pop_front_if(|(expires, _)| *expires <= now).is_some() {}
        let expires = (now + length).next_multiple_of(length.div_ceil(BUCKETS).max(1));
        match self.0.back_mut() {
            Some((last, sum)) if *last >= expires => *sum = sum.saturating_add(amount),
            _ => self.0.push_back((expires, amount)),
        }
    }

    /// `None` if `amount` fits under `limit` now, or else how long until it does, if ever.
    pub(crate) fn wait_for(&self, amount: u64, limit: u64, now: Millis) -> Option<Millis> {
        let mut sum = amount;
        let mut newest_first = self.0.iter().rev().take_while(|(expires, _)| *expires > now);
        let blocking = newest_first.find(|(_, part)| {
            sum = sum.saturating_add(*part);
            sum > limit
        });
        if amount > limit { Some(Millis::MAX) } else { blocking.map(|(expires, _)| expires - now) }
    }
}
