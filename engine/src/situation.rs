//! What the caller hands the engine beside a call.

use crate::{
    AgentState, Millis, Run, Standing, Tool, detect::own_files::Guard, recalled::Recalled,
};

/// All else that a decision depends on.
pub struct Situation<'a> {
    pub now: Millis,
    pub agent: &'a str,
    pub run: &'a mut Run,
    pub agent_state: &'a mut AgentState,
    pub definition: Option<(&'a Tool, Standing)>,
    /// Whether a person has approved exactly this call.
    pub approved: bool,
    pub own_files: &'a Guard,
    /// Set when the call is decided again from its record.
    pub recalled: Option<&'a Recalled<'a>>,
}

pub struct Completion<'a> {
    pub now: Millis,
    pub run: &'a mut Run,
    pub agent_state: &'a mut AgentState,
}
