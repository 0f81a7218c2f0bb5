//! Everything Ferrule decides, as functions of their inputs. The caller brings the bytes, the
//! state and the time, so any decision can be made again later with the same result.

pub mod chain;
mod digest;
pub mod json;
pub mod redact;
pub mod secrets;
#[cfg(test)]
mod testing;
pub mod text;

pub use digest::Digest;
