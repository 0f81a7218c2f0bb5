//! Reads a command line the way a POSIX shell would, without expanding or running anything.

mod command;
mod lexer;
mod network;
mod options;
mod walk;
mod word;

pub(super) use command::{Command, Language, Script, base_name};
pub(crate) use network::network_targets;
pub(super) use options::{has_flag, operands, option_value};
pub(super) use walk::{Event, walk};
pub(super) use word::{Origin, Role, Word};

/// Substitutions, `sh -c` strings and commands inside code may nest this deep.
pub(super) const MAX_DEPTH: u8 = 8;
/// One command may have this many words and redirections.
const MAX_WORDS: usize = 65_536;
