//! A run's checkpoints, and those of the run that it replays.

use std::{cell::RefCell, collections::HashMap};

use ferrule_api::jobs::{self, Brief, Release, Replay};
use ferrule_engine::Digest;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{step_result::StepResult, stop::Stop};

pub(crate) const VERSION: u32 = 1;
pub(crate) const HUMAN: &str = "human";

pub(crate) struct Record {
    pub(crate) is_workflow: bool,
    pub(crate) own: RefCell<HashMap<String, jobs::Record>>,
    replay: Option<Replay>,
    /// Of the run that this one replays.
    recording: HashMap<String, jobs::Record>,
    lapsed: Vec<String>,
}

/// A checkpoint's content: a stored format.
#[derive(Serialize, Deserialize)]
pub(crate) struct Content<T> {
    pub(crate) version: u32,
    pub(crate) request: Digest,
    pub(crate) result: T,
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

    pub(crate) fn is_the_one_to_redo(&self, place: &str) -> bool {
        matches!(&self.replay, Some(Replay::Step { place: wanted }) if wanted == place)
    }

    /// What a replay takes from the other run for a step, or `None` if the step is to be done.
    pub(crate) fn replayed<T: StepResult>(&self, step: &Step<'_>) -> Result<Option<T>, Stop> {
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
