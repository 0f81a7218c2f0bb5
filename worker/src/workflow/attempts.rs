//! The attempts at one step, and what control is told of them.

use std::time::Duration;

use ferrule_api::{
    jobs::Release,
    workflows::{Execution, ExecutionResult, ExecutionStatus, NewExecution},
};
use ferrule_engine::workflow::{Ended, Step, StepKind};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Inputs;
use crate::{
    driver::{Driver, as_retry_if, ask_control, backoff},
    step_result::shown,
    stop::{Failure, FailureKind, Stop},
};

/// The mark of an attempt that failed: a stored format.
#[derive(Serialize, Deserialize)]
struct Failed {
    #[serde(flatten)]
    failure: Failure,
    /// Each resumption by a person brings the step's attempts anew.
    resumes: u64,
    is_last: bool,
}

impl Driver<'_> {
    /// Without `inputs` the step is skipped.
    pub(super) async fn see_through(
        &self,
        step: &Step,
        name: &str,
        inputs: Option<Inputs>,
    ) -> Result<Ended, Stop> {
        let Some(inputs) = inputs else {
            return self.attempt(step, name, 1, async { Ok(None) }).await.map(|_| Ended::Skipped);
        };
        let (mut attempt, mut start, mut failures) = (1, 1, 0);
        loop {
            let (mark, place) =
                (format!("{}/attempt/{attempt}/failed", name), format!("{}#{start}", name));
            let (failed, is_new) = match self.earlier_failure(name, attempt, &mark)? {
                Some(failed) => (failed, false),
                None => match self
                    .attempt(step, name, attempt, async {
                        as_retry_if(
                            attempt > 1 && step.kind != StepKind::Repeat,
                            self.work_in_time(step, &place, &inputs),
                        )
                        .await
                        .map(Some)
                    })
                    .await
                {
                    Ok(output) => {
                        return Ok(Ended::Completed { output: output.unwrap_or_default() });
                    }
                    Err(Stop::Failed(failure)) => {
                        let is_last = failure.kind.is_final()
                            || failures + 1 >= step.retry.max_attempts.get();
                        let failed = Failed { failure, resumes: self.resumes, is_last };
                        self.mark(&mark, None, &failed).await?;
                        (failed, true)
                    }
                    Err(stop) => return Err(stop),
                },
            };
            // A step that the workflow went on without stays failed, as later steps have read that.
            if failed.is_last && (failed.resumes == self.resumes || step.continues_on_error) {
                return Ok(Ended::Failed { error: failed.failure.error });
            }
            if is_new {
                self.pause(backoff(Duration::from_millis(step.retry.delay_ms.into()), failures))
                    .await?;
            }
            failures += u32::from(failed.resumes == self.resumes);
            (attempt, start) = (attempt + 1, start + u32::from(failed.failure.kind.is_on_record()));
        }
    }

    /// In a replay, a failure that left no checkpoint is taken from the other run's mark.
    fn earlier_failure(
        &self,
        name: &str,
        attempt: u64,
        mark: &str,
    ) -> Result<Option<Failed>, Stop> {
        if let Some(own) = self.record.noted(mark)? {
            return Ok(Some(own));
        }
        let went_on =
            self.record.recording_has_under(&format!("{}/attempt/{}/", name, attempt + 1));
        let recorded = self
            .record
            .noted_in_recording::<Failed>(mark)?
            .filter(|failed| went_on || !failed.failure.kind.is_on_record());
        Ok(recorded.map(|failed| Failed {
            resumes: self.resumes,
            is_last: failed.is_last && !went_on,
            ..failed
        }))
    }

    async fn work_in_time(&self, step: &Step, place: &str, inputs: &Inputs) -> Result<Value, Stop> {
        let Some(limit) = step.timeout else { return self.work(step, place, inputs).await };
        let late = |_| {
            Stop::failed(
                FailureKind::Interrupted,
                format!("It took over its `timeout_ms` of {}.", limit.as_millis()),
            )
        };
        tokio::time::timeout(limit, self.work(step, place, inputs)).await.map_err(late)?
    }

    /// An attempt whose end control has heard of runs from its checkpoints, and is not told again.
    async fn attempt(
        &self,
        step: &Step,
        name: &str,
        attempt: u64,
        work: impl Future<Output = Result<Option<Value>, Stop>>,
    ) -> Result<Option<Value>, Stop> {
        let told = format!("{}/attempt/{attempt}/ended", name);
        if self.record.marked(&told).is_some() {
            return work.await;
        }
        let path = format!("/v1/workflow-runs/{}/executions", self.hold.run_id);
        let new = NewExecution { step_id: name.into(), step_type: step.kind, attempt };
        let execution: Execution = ask_control(self.worker, self.hold, &path, &new).await?;
        let ended = work.await;
        let (status, error) = match &ended {
            Ok(Some(_)) => (ExecutionStatus::Completed, None),
            Ok(None) => (ExecutionStatus::Skipped, None),
            Err(Stop::Failed(failure)) => (ExecutionStatus::Failed, Some(failure.error.clone())),
            Err(Stop::Release(Release::Waiting { waits }))
                if waits.iter().any(|wait| wait.on_id.starts_with("apr_")) =>
            {
                (ExecutionStatus::WaitingApproval, None)
            }
            Err(_) => return ended,
        };
        let result = ExecutionResult {
            status,
            output: ended.as_ref().ok().and_then(Option::as_ref).map(shown),
            error,
        };
        ask_control::<Execution>(
            self.worker,
            self.hold,
            &format!("{path}/{}", execution.id),
            &result,
        )
        .await?;
        if ended.is_ok() {
            self.mark(&told, None, &()).await?;
        }
        ended
    }
}
