//! A record joined with its outcome.

use std::borrow::Cow;

use ferrule_engine::json::{Json, Kind, Strictness};
use serde::{Serialize, Serializer, ser::Error};
use serde_json::value::RawValue;

/// What an outcome adds to its call's row, and under which name.
const FROM_OUTCOME: [(&str, &str); 4] = [
    ("outcome", "outcome"),
    ("duration_us", "duration_us"),
    ("result_bytes", "result_bytes"),
    ("findings", "result_findings"),
];
const ENVELOPE: [&str; 6] = ["version", "stream", "seq", "time", "kind", "action"];

/// Fields stay as they were written, so numbers are not rounded and unknown ones are kept.
pub(super) struct Row<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

impl<'a> Row<'a> {
    pub(super) fn parse(record: &'a str, outcome: Option<&'a str>) -> Option<Self> {
        let parse = |text: &'a str| Json::parse(text.as_bytes(), Strictness::LENIENT).ok();
        let mut row = Self(parse(record)?.members().filter(|(name, _)| name != "hash").collect());
        if row.is_call() {
            let outcome = outcome.map_or(Some(Json::NULL), parse)?;
            row.0.extend(
                FROM_OUTCOME.map(|(from, to)| (to.into(), outcome.get(from).unwrap_or(Json::NULL))),
            );
        }
        Some(row)
    }

    pub(super) fn is_call(&self) -> bool {
        self.text("kind") == "call"
    }

    /// A field of the record or of its decision, as text; empty if there is none.
    pub(super) fn text(&self, name: &str) -> Cow<'a, str> {
        let field =
            |name: &str| self.0.iter().find(|(key, _)| key == name).map(|&(_, value)| value);
        match field(name).or_else(|| field("decision")?.get(name)) {
            Some(value) if value.kind() != Kind::Null => {
                value.as_str().unwrap_or(value.text().into())
            }
            _ => "".into(),
        }
    }

    /// The types of the findings in the call and in its result, each with its highest score.
    pub(super) fn findings(&self) -> String {
        let lists = self.0.iter().filter_map(|(key, value)| match &**key {
            "decision" => value.get("findings"),
            "findings" | "result_findings" => Some(*value),
            _ => None,
        });
        let mut found: Vec<_> = lists
            .flat_map(Json::items)
            .filter_map(|it| Some((it.get("type")?.as_str()?, it.get("risk_score")?.text())))
            .collect();
        found.dedup_by(|later, earlier| later.0 == earlier.0);
        found.iter().map(|(kind, score)| format!("{kind} {score}")).collect::<Vec<_>>().join(", ")
    }

    /// A call's arguments, or the fields of any other kind of record.
    pub(super) fn details(&self) -> Cow<'a, str> {
        if self.is_call() {
            return self.text("arguments");
        }
        let body = self.0.iter().filter(|(name, _)| !ENVELOPE.contains(&&**name));
        body.map(|(name, value)| format!("{name}={}", value.text()))
            .collect::<Vec<_>>()
            .join(" ")
            .into()
    }
}

impl Serialize for Row<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let raw =
            self.0.iter().map(|(name, value)| Ok((name, serde_json::from_str(value.text())?)));
        let fields: serde_json::Result<Vec<(&Cow<'_, str>, &RawValue)>> = raw.collect();
        let id = self
            .text("seq")
            .parse()
            .ok()
            .filter(|_| self.is_call())
            .map(|seq| ferrule_api::id::of_step(&self.text("stream"), seq));
        let (key, id) = (
            "id".into(),
            id.map(|id| serde_json::value::to_raw_value(&id))
                .transpose()
                .map_err(S::Error::custom)?,
        );
        serializer.collect_map(
            fields.map_err(S::Error::custom)?.into_iter().chain(id.as_deref().map(|id| (&key, id))),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_keeps_its_numbers_and_gains_its_outcome() {
        let call = r#"{"kind":"call","arguments":{"n":18446744073709551617},"decision":{"effect":"allow"},"hash":"0"}"#;
        let row = Row::parse(call, Some(r#"{"outcome":"ok","duration_us":7}"#)).unwrap();
        assert_eq!(row.text("effect"), "allow");
        assert_eq!(
            serde_json::to_string(&row).unwrap(),
            call.replace(
                r#""hash":"0""#,
                r#""outcome":"ok","duration_us":7,"result_bytes":null,"result_findings":null"#
            ),
        );
    }

    #[test]
    fn other_kinds_show_their_fields() {
        let row = Row::parse(r#"{"seq":1,"kind":"reload","ok":true,"hash":"0"}"#, None).unwrap();
        assert_eq!(row.details(), "ok=true");
    }
}
