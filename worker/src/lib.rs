//! The worker. It holds no policy: each call to a model or a tool goes through the proxy's gate.
//!
//! A run is a function of its input and its record. A worker that takes one starts it from the
//! top, and each step that has a checkpoint gives its recorded result at once. Going on after a
//! crash or an approval, a replay and a fork are all that one mechanism.

mod agent_loop;
mod answer;
mod args;
mod conversation;
mod delegation;
mod deltas;
mod driver;
mod job;
mod model_step;
mod observe;
mod once;
mod record;
mod start;
mod step_result;
mod stop;
mod tool_result;
mod tool_step;
mod worker;
mod workflow;

pub use args::{WorkArgs, WorkerArgs};
pub use start::{run, work};
