//! Following a workflow: each step begins as soon as all that it depends on has ended.

mod attempts;
mod many;
mod work;

use std::collections::HashSet;

use ferrule_engine::workflow::{Ended, Progress, Workflow};
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde_json::{Value, json};

use crate::{
    driver::Driver,
    stop::{FailureKind, Stop},
};

const STEPS_AT_ONCE: usize = 32;

/// What a step reads.
struct Inputs {
    scope: Value,
    context: Value,
}

impl Driver<'_> {
    pub(crate) async fn follow(&self, workflow: &Workflow, input: &Value) -> Result<Value, Stop> {
        let progress = self.walk(workflow, "", &json!({"input": input})).await?;
        workflow.output(input, &progress).map_err(|why| {
            Stop::failed(FailureKind::Refused, format!("The workflow's `output`: {why}"))
        })
    }

    /// A branch that waits does not hold up the others. After a failure those under way may end.
    /// The names of the steps begin with `within`.
    async fn walk(
        &self,
        workflow: &Workflow,
        within: &str,
        around: &Value,
    ) -> Result<Progress, Stop> {
        let (mut progress, mut begun, mut running) =
            (Progress::new(), HashSet::new(), FuturesUnordered::new());
        let mut stop: Option<Stop> = None;
        loop {
            for step in workflow.steps.iter().filter(|_| stop.as_ref().is_none_or(Stop::is_waiting))
            {
                if running.len() < STEPS_AT_ONCE
                    && !begun.contains(&step.id)
                    && let Some(runs) = workflow.is_due(step, &progress)
                {
                    begun.insert(&step.id);
                    let inputs = runs.then(|| Inputs {
                        scope: step.scope(around, &progress),
                        context: step.context(around, &progress),
                    });
                    running.push(async move {
                        (
                            step,
                            self.see_all_through(step, &format!("{within}{}", step.id), inputs)
                                .await,
                        )
                    });
                }
            }
            let halted = match running.next().await {
                None => return stop.map_or(Ok(progress), Err),
                Some((step, Ok(Ended::Failed { error }))) if !step.continues_on_error => {
                    Stop::failed(
                        FailureKind::Recorded,
                        format!("Step `{}` failed: {error}", step.id),
                    )
                }
                Some((step, Ok(ended))) => {
                    progress.insert(step.id.clone(), ended);
                    continue;
                }
                Some((_, Err(halted))) => halted,
            };
            stop = stop.into_iter().chain([halted]).reduce(Stop::and);
        }
    }
}
