//! Scorers. One that cannot run gives an error, which is never a pass.

mod effects;
mod opinions;

use ferrule_api::evals::{Score, ScoreStatus};
use ferrule_engine::{Bounded, document::List, json::word};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Result,
    drive::{Stage, Trace},
    recording::Turn,
    suite::Task,
};

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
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
    kind: Kind,
    name: Option<String>,
    /// Only for tasks of these.
    pub(crate) categories: Option<List<String>>,
    #[serde(skip)]
    pub(crate) only_if_expected: Option<&'static str>,
    schema: Option<Value>,
    tool: Option<String>,
    agent: Option<String>,
    rubric: Option<String>,
    command: Option<List<String>>,
    threshold: Option<Bounded<1>>,
}

struct Finding {
    passed: bool,
    score: f64,
    reason: String,
}

impl Finding {
    fn of(passed: bool, reason: impl Into<String>) -> Self {
        Self { passed, score: u8::from(passed).into(), reason: reason.into() }
    }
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

    /// A judge's own turns are added to `turns`.
    pub(crate) async fn score(
        &self,
        stage: &Stage<'_>,
        task: &Task,
        trace: &Trace,
        turns: &mut Vec<Turn>,
    ) -> Score {
        let mut run_id = None;
        let found = match self.kind {
            Kind::SchemaValid => self.schema_valid(task, &trace.output),
            Kind::NoPolicyViolations => Ok(no_policy_violations(trace)),
            Kind::FilesChanged => effects::files_changed(stage, task).await,
            Kind::PrCreated => effects::pr_created(stage, task, trace).await,
            Kind::TestPass => effects::tests(stage, self.tool.as_deref()).await,
            Kind::Lint => effects::tests(stage, Some("check_lint")).await,
            Kind::Command => self.ask_command(stage, task, trace).await,
            Kind::LlmJudge => self.run_judge(stage, task, trace).await.and_then(|judged| {
                turns.extend(judged.steps.iter().filter_map(Turn::of));
                run_id = Some(judged.run.id.clone());
                self.read_judge(judged)
            }),
        };
        let (status, score, reason) = match found {
            Ok(Finding { passed, score, reason }) => {
                (if passed { ScoreStatus::Passed } else { ScoreStatus::Failed }, score, reason)
            }
            Err(why) => (ScoreStatus::Error, 0.0, why),
        };
        let reason =
            ferrule_engine::text::prefix(&ferrule_engine::redact::text(&reason), 500).into();
        Score {
            scorer: self.name.clone().unwrap_or_else(|| word(&self.kind)),
            status,
            score,
            reason,
            run_id,
        }
    }

    fn schema_valid(&self, task: &Task, output: &Value) -> Result<Finding> {
        let schema = task.expected.get("schema").or(self.schema.as_ref());
        let schema = schema.ok_or(
            "there is no schema; give `schema` to the scorer, or in the task's `expected`",
        )?;
        let validator = jsonschema::validator_for(schema)
            .map_err(|why| format!("the schema is not valid: {why}"))?;
        Ok(validator.validate(output).map_or_else(
            |why| Finding::of(false, why.to_string()),
            |()| Finding::of(true, "the output fits"),
        ))
    }
}

/// A person's no is not a violation: the agent asked, as it should.
fn no_policy_violations(trace: &Trace) -> Finding {
    let violation = |step: &ferrule_api::runs::Step| {
        let decision: Value = serde_json::from_str(step.decision.get()).ok()?;
        let reason = decision
            .get("reason_code")?
            .as_str()
            .filter(|reason| !reason.starts_with("approval_"))?;
        (decision.get("effect")? == "deny")
            .then(|| format!("{} was refused ({reason})", step.tool_name))
    };
    let violations: Vec<String> = trace.steps.iter().filter_map(violation).collect();
    Finding::of(
        violations.is_empty(),
        if violations.is_empty() { "no call was refused".into() } else { violations.join(", ") },
    )
}
