//! Why a step gives no result.

use ferrule_api::jobs::{Release, Wait};
use ferrule_engine::Reason;
use ferrule_proxy::driven::Refused;
use http::StatusCode;

#[derive(Debug)]
pub(crate) enum Stop {
    /// The run is no longer this worker's.
    Lost,
    Release(Release),
    /// It fails the run, unless a workflow tries again or goes on without the step.
    Failed(Failure),
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Failure {
    pub(crate) error: String,
    pub(crate) kind: FailureKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FailureKind {
    /// It left no checkpoint, so another attempt goes on from where this one was.
    Interrupted,
    /// The same, but no attempt makes a difference until a person has changed something.
    Barred,
    /// It follows from a checkpoint, so another attempt starts afresh.
    Recorded,
    /// The same, and only a person's resuming the run brings another.
    Refused,
}

impl FailureKind {
    pub(crate) fn is_on_record(self) -> bool {
        matches!(self, Self::Recorded | Self::Refused)
    }

    pub(crate) fn is_final(self) -> bool {
        matches!(self, Self::Barred | Self::Refused)
    }
}

impl Stop {
    pub(crate) fn failed(kind: FailureKind, error: impl Into<String>) -> Self {
        Self::Failed(Failure { error: error.into(), kind })
    }

    pub(crate) fn waiting(place: &str, on_id: String) -> Self {
        Self::Release(Release::Waiting { waits: vec![Wait { place: place.into(), on_id }] })
    }

    pub(crate) fn hand_back(error: Option<String>) -> Self {
        Self::Release(Release::HandedBack { error })
    }

    /// Some refusals are about the whole run. The others are for the caller to pass on.
    pub(crate) fn if_about_the_run(refused: Refused) -> Result<Refused, Self> {
        let error = refused.message.trim_end_matches(" Stop and tell the user.").to_owned();
        Err(match refused.reason {
            Reason::JournalUnavailable | Reason::StateUnavailable | Reason::PolicyUnavailable => {
                Self::hand_back(Some(error))
            }
            Reason::BudgetExceeded if refused.lacks_only_a_slice => Self::hand_back(Some(error)),
            Reason::AgentPaused => Self::hand_back(None),
            Reason::BudgetExceeded => Self::Release(Release::BudgetKilled { error }),
            Reason::RunEnded => Self::Release(Release::PolicyBlocked { error }),
            _ => return Ok(refused),
        })
    }

    /// Of two steps that ran side by side, the graver stop counts, and waits add up.
    pub(crate) fn and(self, other: Self) -> Self {
        match (self, other) {
            (
                Self::Release(Release::Waiting { mut waits }),
                Self::Release(Release::Waiting { waits: more }),
            ) => {
                waits.extend(more);
                Self::Release(Release::Waiting { waits })
            }
            (first, second) if first.gravity() >= second.gravity() => first,
            (_, second) => second,
        }
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.gravity() == 0
    }

    fn gravity(&self) -> u8 {
        match self {
            Self::Release(Release::Waiting { .. }) => 0,
            Self::Release(Release::HandedBack { .. }) => 1,
            Self::Failed(_) | Self::Release(Release::Failed { .. }) => 2,
            Self::Release(_) => 3,
            Self::Lost => 4,
        }
    }
}

impl From<ferrule_api::Error> for Stop {
    fn from(error: ferrule_api::Error) -> Self {
        match error.status() {
            Some(StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE) => {
                Self::Release(Release::Failed { error: error.to_string() })
            }
            // If the lease is lost, control refuses this too.
            _ => Self::hand_back(Some(error.to_string())),
        }
    }
}
