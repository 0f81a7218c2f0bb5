//! Running an agent over a suite of tasks, through control and a worker, and scoring what it did.

mod drive;
mod page;
mod plan;
mod program;
mod recording;
mod runner;
mod scorers;
mod suggest;
mod suite;
mod workspace;

pub use page::html;
pub use plan::{Model, Runner};
pub use runner::Finished;
pub use suite::Suite;

/// An error is a message for the person at the terminal.
type Result<T> = std::result::Result<T, String>;

fn said(error: impl ToString) -> String {
    error.to_string()
}
