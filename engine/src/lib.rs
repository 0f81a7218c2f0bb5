//! Everything Ferrule decides, as functions of their inputs. The caller brings the bytes, the
//! state and the time, so any decision can be made again later with the same result.

pub mod chain;
mod decision;
pub mod detect;
mod digest;
pub mod document;
pub mod json;
mod policy;
pub mod redact;
pub mod secrets;
#[cfg(test)]
mod testing;
pub mod text;

pub use decision::{Call, Decision, Effect, Permit, Reason};
pub use digest::Digest;
pub use policy::Policy;
