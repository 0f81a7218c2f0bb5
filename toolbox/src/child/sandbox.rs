//! Confines a child with Landlock, as far as the kernel can.

use std::path::PathBuf;

#[cfg(target_os = "linux")]
pub(crate) use linux::{shortfall, spawn};

const NO_LANDLOCK: &str = "this system has no Landlock, so child processes can reach every file \
    and network that this user can; run the server in a container to confine them";

#[derive(Default)]
pub(crate) struct Access {
    pub(crate) read: Vec<PathBuf>,
    pub(crate) write: Vec<PathBuf>,
    pub(crate) network: bool,
}

impl Access {
    pub(super) fn include(&mut self, other: &Self) {
        self.read.extend_from_slice(&other.read);
        self.write.extend_from_slice(&other.write);
        self.network |= other.network;
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn shortfall() -> Option<&'static str> {
    Some(NO_LANDLOCK)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn spawn(
    command: &mut tokio::process::Command,
    _: &Access,
) -> std::io::Result<tokio::process::Child> {
    command.spawn()
}

#[cfg(target_os = "linux")]
mod linux {
    use std::{io, thread};

    use landlock::{
        ABI, Access as _, AccessFs, AccessNet, CompatLevel, Compatible, Ruleset, RulesetAttr,
        RulesetCreatedAttr, RulesetError, Scope, path_beneath_rules,
    };
    use rustix::{
        process::{DumpableBehavior, set_dumpable_behavior},
        thread::{CapabilitySet, capabilities, set_capabilities},
    };
    use tokio::{
        process::{Child, Command},
        runtime::Handle,
    };

    use super::{Access, NO_LANDLOCK};

    /// The newest rules that this code is tested with. An older kernel enforces those it has.
    const RULES: ABI = ABI::V6;

    const SYSTEM: [&str; 16] = [
        "/bin",
        "/dev/random",
        "/dev/urandom",
        "/etc",
        // Often a symlink into /run.
        "/etc/resolv.conf",
        "/lib",
        "/lib32",
        "/lib64",
        "/nix/store",
        "/opt",
        "/proc",
        "/sbin",
        "/snap",
        "/sys/devices/system/cpu",
        "/sys/fs/cgroup",
        "/usr",
    ];
    const SINKS: [&str; 3] = ["/dev/full", "/dev/null", "/dev/zero"];

    /// What this kernel cannot enforce, in words for the operator.
    pub(crate) fn shortfall() -> Option<&'static str> {
        let strict = || Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
        if strict().handle_access(AccessFs::Execute).is_err() {
            Some(NO_LANDLOCK)
        } else if strict().handle_access(AccessNet::ConnectTcp).is_err() {
            Some(
                "this kernel's Landlock has no network rules, so child processes can use the \
                 network; Linux 6.7 adds them",
            )
        } else {
            None
        }
    }

    /// Landlock binds a thread and what it starts. A thread made for the purpose confines the
    /// child without `pre_exec`, which is unsafe, and leaves the server free.
    pub(crate) fn spawn(command: &mut Command, access: &Access) -> io::Result<Child> {
        // That thread shares the server's memory and, for a moment, the child's sandbox. This
        // keeps the child from tracing it.
        set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
        let runtime = Handle::current();
        thread::scope(|scope| {
            let confined = thread::Builder::new().spawn_scoped(scope, || {
                restrict_thread(access).map_err(io::Error::other)?;
                drop_capabilities()?;
                let _context = runtime.enter();
                command.spawn()
            })?;
            confined.join().map_err(|_| io::Error::other("the sandbox thread failed"))?
        })
    }

    fn restrict_thread(access: &Access) -> Result<(), RulesetError> {
        let mut ruleset = Ruleset::default()
            .handle_access(AccessFs::from_all(RULES))?
            .scope(Scope::from_all(RULES))?;
        if !access.network {
            ruleset = ruleset.handle_access(AccessNet::from_all(RULES))?;
        }
        let read = AccessFs::from_read(RULES);
        let write = AccessFs::from_all(RULES) & !(AccessFs::MakeBlock | AccessFs::MakeChar);
        ruleset
            .create()?
            .add_rules(path_beneath_rules(SYSTEM, read))?
            .add_rules(path_beneath_rules(&access.read, read))?
            .add_rules(path_beneath_rules(SINKS, write))?
            .add_rules(path_beneath_rules(&access.write, write))?
            .restrict_self()
            .map(drop)
    }

    /// Root's other powers reach around Landlock: into other processes' environments, for one.
    /// The two that stay let root work in a workspace that another user owns.
    fn drop_capabilities() -> io::Result<()> {
        let kept = CapabilitySet::DAC_OVERRIDE | CapabilitySet::FOWNER;
        let mut sets = capabilities(None)?;
        sets.effective &= kept;
        sets.permitted &= kept;
        sets.inheritable &= kept;
        Ok(set_capabilities(None, sets)?)
    }
}
