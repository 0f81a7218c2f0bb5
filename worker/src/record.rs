//! A run's checkpoints: doing a step once, and finding it done ever after.

use std::{cell::RefCell, collections::HashMap};

use ferrule_api::{
    Raw,
    jobs::{self, Brief, MAX_SHOWN_BYTES, Release, Replay, StepReport},
    runs::StepOutcome,
};
use ferrule_engine::{
    Digest,
    json::{Json, Strictness},
    redact,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json, value::to_raw_value};

use crate::{
    driver::Driver,
    stop::{FailureKind, Stop},
};

const VERSION: u32 = 1;
pub(crate) const HUMAN: &str = "human";

pub(crate) struct Record {
    is_workflow: bool,
    own: RefCell<HashMap<String, jobs::Record>>,
    replay: Option<Replay>,
    /// Of the run that this one replays.
    recording: HashMap<String, jobs::Record>,
    lapsed: Vec<String>,
}

/// A checkpoint's content: a stored format.
#[derive(Serialize, Deserialize)]
struct Content<T> {
    version: u32,
    request: Digest,
    result: T,
}

pub(crate) trait StepResult: Serialize + DeserializeOwned {
    fn outcome(&self) -> StepOutcome;
    /// Of what it says, without the ids that differ from one run to the next.
    fn digest(&self) -> Digest;

    fn delta(&self) -> Option<jobs::Delta> {
        None
    }

    /// What the run's output may draw on.
    fn evidence(&self) -> Option<&str> {
        None
    }
}

pub(crate) struct Step<'a> {
    pub(crate) place: &'a str,
    pub(crate) kind: &'static str,
    pub(crate) name: &'a str,
    pub(crate) input: &'a Value,
    /// Of all that the step's result depends on.
    pub(crate) request: Digest,
}

/// A step's result, and the step that the gate put on record for it.
pub(crate) type Done<T> = (Option<String>, T);

pub(crate) fn digest_of(value: &impl Serialize) -> Digest {
    Digest::of(&[&serde_json::to_vec(value).unwrap_or_default()])
}

/// For people.
pub(crate) fn shown(value: &impl Serialize) -> Raw {
    let text = serde_json::to_vec(value).unwrap_or_default();
    redact::arguments(
        Json::parse(&text, Strictness::LENIENT).unwrap_or(Json::NULL),
        MAX_SHOWN_BYTES,
    )
}

impl Record {
    pub(crate) fn new(brief: &mut Brief) -> Self {
        let by_place = |records: &mut Vec<jobs::Record>| {
            records.drain(..).map(|record| (record.place.clone(), record)).collect()
        };
        Self {
            is_workflow: brief.workflow.is_some(),
            own: RefCell::new(by_place(&mut brief.records)),
            recording: by_place(&mut brief.recording),
            replay: brief.replay.take(),
            lapsed: std::mem::take(&mut brief.lapsed),
        }
    }

    /// The id of the step that a mark was made for, if it was made.
    pub(crate) fn marked(&self, place: &str) -> Option<String> {
        self.own.borrow().get(place).map(|record| record.step_id.clone())
    }

    pub(crate) fn noted<T: DeserializeOwned>(&self, place: &str) -> Result<Option<T>, Stop> {
        self.own.borrow().get(place).map(|record| Ok(read::<T>(record)?.result)).transpose()
    }

    pub(crate) fn noted_in_recording<T: DeserializeOwned>(
        &self,
        place: &str,
    ) -> Result<Option<T>, Stop> {
        self.recording.get(place).map(|record| Ok(read::<T>(record)?.result)).transpose()
    }

    pub(crate) fn recording_has_under(&self, place: &str) -> bool {
        self.recording.keys().any(|known| known.starts_with(place))
    }

    /// Whether nobody answered the request for approval that the run waited for here.
    pub(crate) fn has_lapsed(&self, place: &str) -> bool {
        self.lapsed.iter().any(|lapsed| lapsed == place)
    }

    fn is_the_one_to_redo(&self, place: &str) -> bool {
        matches!(&self.replay, Some(Replay::Step { place: wanted }) if wanted == place)
    }

    /// What a replay takes from the other run for a step, or `None` if the step is to be done.
    fn replayed<T: StepResult>(&self, step: &Step<'_>) -> Result<Option<T>, Stop> {
        let (Some(replay), place) = (&self.replay, step.place) else { return Ok(None) };
        // A person's yes was to the other run, and opens nothing in one that acts.
        if self.is_the_one_to_redo(place) || (step.kind == HUMAN && *replay != Replay::Whole) {
            return Ok(None);
        }
        let ends = |error: String| Err(Stop::Release(Release::Failed { error }));
        match (self.recording.get(place).map(read::<T>).transpose()?, replay) {
            (Some(content), Replay::Whole) if content.request != step.request => ends(format!(
                "The replay differs from the record: at `{place}` it asks something else."
            )),
            (Some(content), _) => Ok(Some(content.result)),
            (None, Replay::Fork { .. }) => Ok(None),
            (None, _) => ends(format!("The record ends before `{place}`.")),
        }
    }
}

fn read<T: DeserializeOwned>(record: &jobs::Record) -> Result<Content<T>, Stop> {
    let content = serde_json::from_str::<Content<T>>(record.content.get())
        .ok()
        .filter(|content| content.version == VERSION);
    content.ok_or_else(|| {
        Stop::hand_back(Some(format!(
            "this worker cannot read the checkpoint `{}`, and may need an upgrade",
            record.place
        )))
    })
}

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
