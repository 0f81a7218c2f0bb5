//! A scorer as a suite names it.

use ferrule_engine::{Bounded, document::List, json::word};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Result;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    SchemaValid,
    #[default]
    NoPolicyViolations,
    FilesChanged,
    PrCreated,
    TestPass,
    Lint,
    LlmJudge,
    Command,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scorer {
    #[serde(rename = "type")]
    pub(crate) kind: Kind,
    pub(crate) name: Option<String>,
    /// Only for tasks of these.
    pub(crate) categories: Option<List<String>>,
    #[serde(skip)]
    pub(crate) only_if_expected: Option<&'static str>,
    pub(crate) schema: Option<Value>,
    pub(crate) tool: Option<String>,
    pub(crate) agent: Option<String>,
    pub(crate) rubric: Option<String>,
    pub(crate) command: Option<List<String>>,
    pub(crate) threshold: Option<Bounded<1>>,
}

impl Scorer {
    /// For tasks without a suite: each is scored by what it expects.
    pub(crate) fn implied() -> Vec<Self> {
        let kinds = [
            (None, Kind::NoPolicyViolations),
            (Some("schema"), Kind::SchemaValid),
            (Some("files_changed"), Kind::FilesChanged),
            (Some("pr_created"), Kind::PrCreated),
        ];
        kinds
            .map(|(only_if_expected, kind)| Self { kind, only_if_expected, ..Self::default() })
            .into()
    }

    pub(crate) fn check(&self) -> Result<()> {
        let (needs, may_have): (&[&str], &[&str]) = match self.kind {
            Kind::SchemaValid => (&[], &["schema"]),
            Kind::TestPass => (&[], &["tool"]),
            Kind::LlmJudge => (&["agent", "rubric"], &["threshold"]),
            Kind::Command => (&["command"], &["threshold"]),
            _ => (&[], &[]),
        };
        let given = [
            ("schema", self.schema.is_some()),
            ("tool", self.tool.is_some()),
            ("agent", self.agent.is_some()),
            ("rubric", self.rubric.is_some()),
            ("command", self.command.as_ref().is_some_and(|words| !words.is_empty())),
            ("threshold", self.threshold.is_some()),
        ];
        given.into_iter().try_for_each(|(key, is_given)| match (is_given, needs.contains(&key)) {
            (false, true) => Err(format!("the scorer {} needs `{key}`", word(&self.kind))),
            (true, false) if !may_have.contains(&key) => {
                Err(format!("`{key}` has no effect on the scorer {}; remove it", word(&self.kind)))
            }
            _ => Ok(()),
        })
    }
}
