//! Scorers. One that cannot run gives an error, which is never a pass.

mod effects;
mod opinions;

use ferrule_api::evals::{Score, ScoreStatus};
use ferrule_engine::json::word;
use serde_json::Value;

use crate::{
    Result,
    drive::{Stage, Trace},
    recording::Turn,
    suite::{Kind, Scorer, Task},
};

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
