//! Steps that happen more than once: for each item of a list, or round after round.

use std::collections::BTreeMap;

use ferrule_engine::workflow::{Ended, Step, Test, Workflow, outputs, with, with_steps};
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde_json::{Value, json};

use super::Inputs;
use crate::{
    driver::Driver,
    stop::{FailureKind, Stop},
};

impl Driver<'_> {
    /// Each item has attempts of its own. One that waits, as for a child run, keeps its turn.
    pub(super) async fn see_all_through(
        &self,
        step: &Step,
        name: &str,
        inputs: Option<Inputs>,
    ) -> Result<Ended, Stop> {
        let (Some(fan_out), Some(Inputs { scope, context })) = (&step.for_each, &inputs) else {
            return self.see_through(step, name, inputs).await;
        };
        let mut items = match fan_out.items(scope) {
            Ok(items) => (1..).zip(items),
            Err(error) => return Ok(Ended::Failed { error }),
        };
        let (mut running, mut done, mut stops) =
            (FuturesUnordered::new(), BTreeMap::new(), Vec::<Stop>::new());
        let mut last_error = None;
        loop {
            while running.len() + stops.len() < fan_out.max_parallel
                && stops.iter().all(Stop::is_waiting)
                && let Some((number, item)) = items.next()
            {
                let inputs = Inputs {
                    context: json!({"item": item, "input": context.get("input").unwrap_or(context)}),
                    scope: with(scope, "item", item),
                };
                running.push(async move {
                    (
                        number,
                        self.see_through(step, &format!("{name}/{number}"), Some(inputs)).await,
                    )
                });
            }
            match running.next().await {
                None => break,
                Some((number, Ok(Ended::Completed { output }))) => _ = done.insert(number, output),
                Some((number, Ok(Ended::Failed { error }))) if !step.continues_on_error => {
                    stops.push(Stop::failed(
                        FailureKind::Recorded,
                        format!("Item {number} of step `{}` failed: {error}", step.id),
                    ));
                }
                Some((_, Ok(Ended::Failed { error }))) => last_error = Some(error),
                Some((_, Ok(Ended::Skipped))) => {}
                Some((_, Err(stop))) => stops.push(stop),
            }
        }
        let ended = match last_error.filter(|_| done.is_empty()) {
            Some(error) => Ended::Failed { error: format!("Every item failed. The last: {error}") },
            None => Ended::Completed { output: done.into_values().collect() },
        };
        stops.into_iter().reduce(Stop::and).map_or(Ok(ended), Err)
    }

    /// Running out of rounds is no failure, and `met` tells of it.
    pub(super) async fn repeat(
        &self,
        place: &str,
        body: &Workflow,
        (until, max_rounds): (&Test, u32),
        scope: &Value,
    ) -> Result<Value, Stop> {
        let (mut previous, mut rounds, mut met) = (json!({}), Vec::new(), false);
        // Its steps have their own attempts, so a resumed run goes on within the round.
        let keep_place = |stop| {
            if let Stop::Failed(failure) = stop {
                Stop::failed(FailureKind::Barred, failure.error)
            } else {
                stop
            }
        };
        while !met && rounds.len() < max_rounds as usize {
            let round = rounds.len() + 1;
            let around = with(&with(scope, "previous", previous), "round", round.into());
            let progress = Box::pin(self.walk(body, &format!("{place}/{round}/"), &around))
                .await
                .map_err(keep_place)?;
            met = until
                .holds(&with_steps(&around, &progress))
                .map_err(|why| Stop::failed(FailureKind::Barred, format!("`until`: {why}")))?;
            rounds.push(outputs(&progress, |_| true));
            previous = json!(progress);
        }
        Ok(json!({"met": met, "last": rounds.last(), "rounds": rounds}))
    }
}
