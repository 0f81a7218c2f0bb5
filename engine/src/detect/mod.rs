//! Detectors: each looks at one string and says what it sees. What that means for a call is
//! the Airlock's business.

pub mod code;
pub mod destination;
pub mod injection;
pub mod own_files;
pub(crate) mod shell;
