//! Doing a step once, and finding it done ever after.

use ferrule_api::{
    Raw,
    jobs::{self, Release, StepReport},
};
use ferrule_engine::{Digest, redact};
use serde::Serialize;
use serde_json::{json, value::to_raw_value};

use crate::{
    driver::Driver,
    record::{Content, Done, Step, VERSION},
    step_result::{StepResult, shown},
    stop::{FailureKind, Stop},
};

impl Driver<'_> {
    /// `live` is awaited only if the step has no record.
    pub(crate) async fn once<T: StepResult>(
        &self,
        step: Step<'_>,
        live: impl Future<Output = Result<Done<T>, Stop>>,
    ) -> Result<T, Stop> {
        let result = match self.record.noted::<T>(step.place)? {
            Some(result) => result,
            None => {
                self.unless_stopping()?;
                let (step_id, result) = match self.record.replayed(&step)? {
                    Some(result) => (None, result),
                    None => Box::pin(live).await?,
                };
                let report = StepReport {
                    step_type: step.kind.into(),
                    name: ferrule_engine::text::prefix(&redact::text(step.name), 256).into(),
                    input: if step_id.is_some() { Raw::default() } else { shown(step.input) },
                    outcome: result.outcome(),
                    request_hash: step.request,
                    result_hash: result.digest(),
                    delta: result.delta(),
                };
                let record =
                    self.store(step.place, step_id, step.request, &result, Some(report)).await?;
                // Only a workflow comes back to a place, in another attempt at its step.
                self.record
                    .own
                    .borrow_mut()
                    .extend(self.record.is_workflow.then(|| (step.place.into(), record)));
                result
            }
        };
        result.evidence().inspect(|source| self.evidence.borrow_mut().add(source));
        if !self.record.is_the_one_to_redo(step.place) {
            return Ok(result);
        }
        let recorded = self.record.noted_in_recording::<T>(step.place)?;
        let same = recorded.as_ref().map(T::digest) == Some(result.digest());
        let output = json!({"place": step.place, "same": same, "recorded": recorded.map(|recorded| recorded.outcome()), "now": result.outcome()});
        Err(Stop::Release(Release::Completed { output, note: None, grounding: Default::default() }))
    }

    /// A note between steps. Control refuses it from a worker that has lost the run.
    pub(crate) async fn mark(
        &self,
        place: &str,
        step_id: Option<&str>,
        note: &impl Serialize,
    ) -> Result<(), Stop> {
        let record =
            self.store(place, step_id.map(String::from), Digest::default(), note, None).await?;
        self.record.own.borrow_mut().insert(place.into(), record);
        Ok(())
    }

    async fn store(
        &self,
        place: &str,
        step_id: Option<String>,
        request: Digest,
        result: &impl Serialize,
        step: Option<StepReport>,
    ) -> Result<jobs::Record, Stop> {
        let broken = |why: &dyn std::fmt::Display| {
            Stop::failed(
                FailureKind::Interrupted,
                format!("`{place}` cannot be checkpointed: {why}"),
            )
        };
        let step_id =
            step_id.map_or_else(|| ferrule_api::id::new("stp"), Ok).map_err(|why| broken(&why))?;
        let content = to_raw_value(&Content { version: VERSION, request, result })
            .map_err(|why| broken(&why))?;
        self.gate.checkpoint(&step_id, place, content.clone(), step).await?;
        Ok(jobs::Record { place: place.into(), step_id, content })
    }
}
