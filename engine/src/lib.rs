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
pub mod grounding;
pub mod history;
pub mod json;
mod policy;
mod prices;
pub mod redact;
pub mod routing;
mod run;
pub mod secrets;

#[cfg(test)]
mod fuzzing;
#[cfg(test)]
mod testing;
pub mod text;
pub mod workflow;

pub use airlock::{Finding, Standing, Tool, Turn};
pub use decide::{
    Call, Completion, Ending, Framing, ModelCall, ModelPermit, OpenCall, Permit, Release,
    Settlement, Situation,
};
pub use decision::{Decision, Effect, Level, Method, Reason};
pub use digest::Digest;
pub use policy::{
    AgentSettings, Approvals, Bounded, BreakerSettings, DELEGATE, DESCRIPTIVE_KEYS, Label, Limit,
    OWN_SERVER, Policy, PromotionGate, Provider, Scope, SpanRole, Thresholds, Via,
};
pub use prices::{Price, Prices, Tokens};
pub use run::{
    AgentState, Baseline, Breaker, CENT, Health, Lease, Measure, Memory, Millis, Period, Run,
    SharedRun, Usage,
};
