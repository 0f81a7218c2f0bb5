//! The sidecar. A message goes one way: transport, message view, gate, journal, upstream, and
//! back through the gate.

pub mod home;
pub mod journal;

pub use home::Home;
