//! A slice of a budget that others share, which this process alone may spend.

use super::{Measure, Millis, Usage};

#[derive(Clone, Debug)]
pub struct Lease {
    pub pool: String,
    /// The budget, in words: "the agent's 500 tool calls a day".
    pub name: String,
    pub measure: Measure,
    /// Both since the period began.
    pub spent: u64,
    pub ceiling: u64,
    /// How much it is meant to keep unspent.
    pub share: u64,
    pub ends_at: Option<Millis>,
    /// What a call lacked, for whoever renews the lease.
    pub needed: u64,
    /// What a model call could use beyond that, if the budget has it.
    pub wished: u64,
    /// Whether more was asked for and the budget had none.
    pub was_refused: bool,
    pub first_spent_at: Option<Millis>,
}

impl Lease {
    /// The id of the verdict on a call that lacks a slice of a budget which may not be spent.
    pub const SHORTAGE: &str = "slice";

    pub fn empty(pool: String, name: String, measure: Measure, ends_at: Option<Millis>) -> Self {
        Self {
            pool,
            name,
            measure,
            spent: 0,
            ceiling: 0,
            share: 0,
            ends_at,
            needed: 0,
            wished: 0,
            was_refused: false,
            first_spent_at: None,
        }
    }

    pub fn is_low(&self) -> bool {
        self.needed > 0 || self.ceiling.saturating_sub(self.spent) < self.share.div_ceil(2)
    }

    /// A result may still be charged to the period in which its call began.
    pub(crate) fn covers(&self, charge: &Usage, now: Millis) -> bool {
        let is_over = charge.begins_a_call() && self.ends_at.is_some_and(|end| now >= end);
        charge.needs(self.measure)
            <= if is_over { 0 } else { self.ceiling.saturating_sub(self.spent) }
    }

    pub(crate) fn note_shortage(&mut self, charge: &Usage, now: Millis) {
        if !self.covers(charge, now) {
            self.needed = self.needed.max(charge.needs(self.measure));
        }
    }

    pub(crate) fn note_wish(&mut self, least: &Usage, most: &Usage) {
        self.needed = self.needed.max(least.needs(self.measure));
        if most != least {
            self.wished = self.wished.max(most.needs(self.measure));
        }
    }

    pub(crate) fn charge(&mut self, charge: &Usage, now: Millis) {
        self.spent = self.spent.saturating_add(charge.of(self.measure));
        self.first_spent_at.get_or_insert(now);
    }

    /// Not to a lease that began after the charge.
    pub(crate) fn refund(&mut self, charge: &Usage, charged_at: Millis) {
        if self.first_spent_at.is_some_and(|first| first <= charged_at) {
            self.spent = self.spent.saturating_sub(charge.of(self.measure));
        }
    }
}
