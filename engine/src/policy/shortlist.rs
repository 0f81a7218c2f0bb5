//! Long rule lists are mostly one rule for each value of an argument. Those that begin
//! `args.key == "value"` are looked up by that value, and not tried one by one.

use std::{collections::HashMap, sync::Arc};

use super::{Outcome, Rule};
use crate::{json::Json, text::same_but_for_case};

const FEWEST_WORTH_A_LOOKUP: usize = 4;

/// Holds places in the rule list, in order.
pub(crate) struct Shortlist {
    key: String,
    by_value: HashMap<String, Vec<usize>>,
    others: Vec<usize>,
}

impl Shortlist {
    pub(super) fn of(rules: &[Arc<Rule<Outcome>>]) -> Option<Self> {
        let guard = |place: usize| rules.get(place)?.condition.as_ref()?.required_argument();
        let mut counts: HashMap<&str, usize> = HashMap::new();
        (0..rules.len())
            .filter_map(guard)
            .for_each(|(key, _)| *counts.entry(key).or_default() += 1);
        let (_, key) = counts
            .into_iter()
            .map(|(key, count)| (count, key))
            .max()
            .filter(|(count, _)| *count >= FEWEST_WORTH_A_LOOKUP)?;
        let mut shortlist = Self { key: key.into(), by_value: HashMap::new(), others: Vec::new() };
        for place in 0..rules.len() {
            match guard(place).filter(|(its_key, _)| *its_key == key) {
                Some((_, value)) => shortlist.by_value.entry(value.into()).or_default().push(place),
                None => shortlist.others.push(place),
            }
        }
        Some(shortlist)
    }

    /// The rules that could match or fail. `None` means all: only for a string that is plainly
    /// there is `==` sure to be false, and no error.
    pub(crate) fn candidates(&self, arguments: Json<'_>) -> Option<Vec<usize>> {
        let mut alike = arguments.members().filter(|(key, _)| same_but_for_case(key, &self.key));
        let (_, value) =
            alike.next().filter(|(key, _)| *key == self.key && alike.next().is_none())?;
        let mut places = self.others.clone();
        places.extend(self.by_value.get(&*value.as_str()?).into_iter().flatten());
        places.sort_unstable();
        Some(places)
    }
}
