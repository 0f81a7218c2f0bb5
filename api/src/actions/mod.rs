//! Calls that an agent runs itself. Control and a listening proxy serve the same types.

mod life;
mod messages;

pub use life::{Action, ActionStatus, Noted};
pub use messages::{
    ActionEvent, ActionFilter, ActionVerdict, Checked, Finished, Outcome, Report, Request, Ruling,
    Start, ToolCheck, Wait,
};

pub const MAX_BODY_MIB: usize = 8;

crate::page::listed!(Action => "actions", ActionEvent => "events");
