//! All that depends on the operating system. So far that is Unix, with extras on Linux.

mod keeper;
mod process;
mod streams;

pub use keeper::keep_child_if_asked;
pub(crate) use process::{Process, ServerCommand};
pub(crate) use streams::{stdin, stdin_hung_up, stdout};
