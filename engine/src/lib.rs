//! Everything Ferrule decides, as functions of their inputs. The caller brings the bytes, the
//! state and the time, so any decision can be made again later with the same result.

mod airlock;
mod call;
pub mod chain;
mod condition;
mod decide;
mod decision;
pub mod detect;
mod digest;
pub mod document;
pub mod grounding;
pub mod history;
pub mod json;
mod lanes;
mod leaves;
mod policy;
mod prices;
mod recalled;
pub mod redact;
pub mod routing;
mod run;
pub mod secrets;
mod situation;
mod tool;

#[cfg(test)]
mod fuzzing;
#[cfg(test)]
mod testing;
pub mod text;
pub mod workflow;

pub use airlock::Turn;
pub use call::{Call, Framing, Method};
pub use decide::{Ending, ModelCall, ModelPermit, OpenCall, Permit, Release, Settlement};
pub use decision::{Decision, Effect, Finding, Level, Reason};
pub use digest::Digest;
pub use policy::{
    AgentSettings, Approvals, Bounded, DELEGATE, DESCRIPTIVE_KEYS, Limit, OWN_SERVER, Policy,
    PromotionGate, Provider, Scope, SpanRole, Thresholds, Via,
};
pub use prices::{Price, Prices, Tokens};
pub use run::{
    AgentState, Baseline, Breaker, BreakerSettings, CENT, Health, Label, Lease, Measure, Memory,
    Millis, Period, Run, SharedRun, Usage,
};
pub use situation::{Completion, Situation};
pub use tool::{Standing, Tool};
