//! Everything Ferrule decides, as functions of their inputs. The caller brings the bytes, the
//! state and the time, so any decision can be made again later with the same result.

mod airlock;
pub mod chain;
mod condition;
mod decide;
mod decision;
pub mod detect;
mod digest;
pub mod document;
pub mod json;
mod policy;
pub mod redact;
mod run;
pub mod secrets;
mod simulation;
#[cfg(test)]
mod testing;
pub mod text;

pub use airlock::{Finding, Standing, Tool};
pub use decide::{Call, Completion, Ending, Permit, Release, Settlement, Situation};
pub use decision::{Decision, Effect, Level, Method, Reason};
pub use digest::Digest;
pub use policy::{Approvals, Label, Limit, Policy, Scope, Via};
pub use run::{AgentState, Baseline, CENT, Lease, Measure, Millis, Period, Run, Usage};
pub use simulation::Simulation;
