//! A heuristic for instructions aimed at the model. It knows common English phrasings and ways of
//! hiding text; a paraphrase gets past it.
//!
//! One pass looks for the keywords of the rules and another for odd characters. A rule reads a
//! bounded stretch around its keyword, and disguised text is unmasked once, so time is linear.

mod disguise;
mod keywords;
mod phrase;
mod rules;
#[cfg(test)]
mod tests;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// A string in a tool's definition.
    Definition,
    /// What a tool returned.
    Result,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub pattern: &'static str,
    pub what: &'static str,
    pub score: u8,
}

/// The highest hit in `text`.
pub fn scan(text: &str, place: Place) -> Option<Hit> {
    let mut best = Best(None);
    phrases(text.as_bytes(), place, &mut best);
    for stretch in disguise::look(text, place, &mut best) {
        phrases(disguise::unmasked(stretch).as_bytes(), place, &mut best);
    }
    best.0
}

fn phrases(text: &[u8], place: Place, best: &mut Best) {
    keywords::for_each(text, |rule, keyword| {
        if best.is_below(rule.hit) && rule.holds(text, keyword, place) {
            best.offer(rule.hit);
        }
    });
}

struct Best(Option<Hit>);

impl Best {
    fn is_below(&self, hit: Hit) -> bool {
        self.0.is_none_or(|best| best.score < hit.score)
    }

    fn offer(&mut self, hit: Hit) {
        if self.is_below(hit) {
            self.0 = Some(hit);
        }
    }
}
