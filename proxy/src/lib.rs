//! The sidecar. A message goes one way: transport, message view, gate, journal, upstream, and
//! back through the gate.

mod args;
pub mod authority;
mod gate;

pub mod journal;
mod limits;
mod log;
mod mcp;
mod platform;
mod start;
#[cfg(test)]
mod testing;
mod transport;

pub use args::ProxyArgs;
pub use ferrule_api::Home;
pub use platform::keep_child_if_asked;
pub use start::run;
