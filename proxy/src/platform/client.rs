//! The process that is a stdio proxy's client: its parent, or the one above a shell or launcher
//! that only hands its own input down.

use serde::{Deserialize, Serialize};

const MAX_LAUNCHERS: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClientProcess {
    /// Where its number means something.
    space: String,
    pid: u32,
    /// Numbers are used again.
    started: u64,
}

struct Seen {
    parent: u32,
    started: u64,
    is_launcher: bool,
}

impl ClientProcess {
    pub(crate) fn find() -> Option<Self> {
        let mut pid = system::look_at(std::process::id())?.parent;
        for _ in 0..MAX_LAUNCHERS {
            match system::look_at(pid)? {
                Seen { is_launcher: true, parent, .. } if parent > 1 => pid = parent,
                Seen { started, .. } => return Some(Self { space: system::space(), pid, started }),
            }
        }
        None
    }

    /// `None` for one in another container or from before a restart, which cannot be seen from here.
    pub(crate) fn is_alive(&self) -> Option<bool> {
        (self.space == system::space())
            .then(|| system::look_at(self.pid).is_some_and(|seen| seen.started == self.started))
    }

    pub(crate) fn key(&self) -> String {
        format!("{} {} {}", self.space, self.pid, self.started)
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs;

    pub(super) fn look_at(pid: u32) -> Option<super::Seen> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let input = |process: &str| {
            fs::read_link(format!("/proc/{process}/fd/0")).ok().filter(|input| !input.is_absolute())
        };
        let is_launcher = input("self").is_some_and(|own| input(&pid.to_string()) == Some(own));
        Some(super::Seen {
            parent: fields.get(1)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
            is_launcher,
        })
    }

    pub(super) fn space() -> String {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        format!(
            "{} {}",
            boot.trim(),
            fs::read_link("/proc/self/ns/pid").unwrap_or_default().display()
        )
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};

    /// Another process's input cannot be seen here, so they go by name.
    const LAUNCHERS: [&str; 9] =
        ["uv", "uvx", "uvx.exe", "sh", "bash", "zsh", "env", "disclaimer", "cmd.exe"];

    pub(super) fn look_at(pid: u32) -> Option<super::Seen> {
        let (mut system, pid) = (System::new().ok()?, Pid::from_u32(pid));
        system.refresh_processes_specifics(
            ProcessesToUpdate::Some(&[pid]),
            false,
            ProcessRefreshKind::nothing(),
        );
        let process = system.process(pid)?;
        let is_launcher = LAUNCHERS.iter().any(|name| process.name().eq_ignore_ascii_case(name));
        Some(super::Seen {
            parent: process.parent().map_or(0, Pid::as_u32),
            started: process.start_time(),
            is_launcher,
        })
    }

    pub(super) fn space() -> String {
        crate::platform::host_name()
    }
}
