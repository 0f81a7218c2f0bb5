//! What a record adds to a call, and what it leaves out.

use std::borrow::Cow;

use crate::{
    Call, Digest, Usage,
    json::{Json, Kind},
};

const CUT: &str = "[CUT:";
const REDACTED: &str = "[REDACTED:";

pub struct Recalled<'a> {
    /// `None` if they are on record whole.
    partial_arguments: Option<Json<'a>>,
    pub(crate) hides_context: bool,
    findings: Json<'a>,
    charged: Json<'a>,
}

pub(crate) struct Found<'a> {
    pub(crate) kind: Cow<'a, str>,
    pub(crate) score: u8,
    pub(crate) at: Cow<'a, str>,
    pub(crate) detail: Cow<'a, str>,
}

impl<'a> Recalled<'a> {
    pub(crate) fn of(
        call: &Call<'a>,
        request_hash: Option<Digest>,
        findings: Json<'a>,
        charged: Json<'a>,
    ) -> Self {
        // An agent can write a marker itself, and then the hash shows that nothing is missing.
        let hides_context = has_marker(call.framing.context.text());
        let is_partial = (hides_context || has_marker(call.arguments.text()))
            && request_hash != Some(call.digest());
        Self {
            partial_arguments: is_partial.then_some(call.arguments),
            hides_context: hides_context && is_partial,
            findings,
            charged,
        }
    }

    pub(crate) fn hides_any(&self) -> bool {
        self.partial_arguments.is_some()
    }

    pub(crate) fn is_cut(&self) -> bool {
        self.partial_arguments.is_some_and(|arguments| arguments.text().contains(CUT))
    }

    pub(crate) fn has_every_key(&self) -> bool {
        self.partial_arguments.is_none_or(|arguments| {
            arguments.kind() == Kind::Object
                && !arguments.members().any(|(key, _)| has_marker(&key))
        })
    }

    pub(crate) fn hides(&self, argument: &str) -> bool {
        self.partial_arguments.is_some_and(|arguments| {
            arguments
                .get(argument)
                .map_or_else(|| !self.has_every_key(), |value| has_marker(value.text()))
        })
    }

    /// The arguments were longer than their record.
    pub(crate) fn charge(&self, estimate: Usage) -> Usage {
        let recorded = self
            .partial_arguments
            .and_then(|_| self.charged.get("output_tokens")?.text().parse().ok());
        Usage { output_tokens: recorded.unwrap_or(estimate.output_tokens), ..estimate }
    }

    pub(crate) fn findings(&self) -> impl Iterator<Item = Found<'a>> {
        found_in(self.findings)
    }
}

pub(crate) fn found_in(findings: Json<'_>) -> impl Iterator<Item = Found<'_>> {
    findings.items().filter_map(|found| {
        let text = |key: &str| found.get(key)?.as_str();
        Some(Found {
            kind: text("type")?,
            score: found.get("risk_score")?.text().parse().ok()?,
            at: text("at")?,
            detail: text("detail")?,
        })
    })
}

pub(crate) fn has_marker(text: &str) -> bool {
    text.contains(CUT) || text.contains(REDACTED)
}
