//! The sidecar. A message goes one way: transport, message view, gate, journal, upstream, and
//! back through the gate.

mod args;
mod attest;
pub mod authority;
mod bridge;
pub mod driven;
mod gate;
mod listener;
mod placeholders;

#[cfg(test)]
#[path = "../../engine/src/fuzzing.rs"]
mod fuzzing;
pub mod journal;
mod limits;
pub mod log;
mod mcp;
mod model;
mod platform;
mod servers;
mod start;
pub mod status;
#[cfg(test)]
mod testing;
mod transport;

pub use args::ProxyArgs;
pub use ferrule_api::Home;
pub use platform::{allow_many_files, host_name, keep_child_if_asked};
pub use servers::{Probed, Server, Servers};
pub use start::run;
pub use transport::oauth::{Grant, check_endpoint, login_of};
