//! Linux and macOS.

mod keeper;
mod process;
mod socket;
mod streams;

pub use keeper::keep_child_if_asked;
pub(crate) use process::{Process, command, find_program};
use rustix::fs::Access;
pub(crate) use socket::{SocketListener, connect};
pub(crate) use streams::{stdin, stdin_hung_up, stdout};

pub(crate) fn check_folder(folder: &std::path::Path) -> std::io::Result<()> {
    Ok(rustix::fs::access(folder, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK)?)
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Each of a worker's runs has a journal and some connections open, and the usual soft limit is 1,024.
pub fn allow_many_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    const ENOUGH: u64 = 65_536;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = current.map(|current| current.max(maximum.unwrap_or(ENOUGH).min(ENOUGH)));
    let _ = setrlimit(Resource::Nofile, Rlimit { current: wanted, maximum });
}
