//! Deciding calls that are over, or imagined: to try a policy, to compare it with what happened,
//! and to draft one.

mod compare;
mod learn;
mod past;
mod simulation;
#[cfg(test)]
mod tests;

use crate::recalled::{self, Recalled};
pub use compare::{Change, Comparison, Group, Outcome, Rederived};
pub use learn::{Hints, Learning};
pub use past::Past;
pub use simulation::Simulation;

/// Records every governed request, and refuses none that can be read.
pub const OBSERVING: &str = r#"
allowed_tools: ["*"]
rules: [{id: observe, methods: [resources/read, prompts/get, sampling, elicitation], effect: allow}]
"#;
