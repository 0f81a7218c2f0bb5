//! Works out what the installed toolchains need to read, without opening up the home folder.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
};

use super::Environment;
use crate::workspace::Workspace;

/// What belongs to a `bin` folder. Not `share` or `etc`: under `~/.local` they hold private data.
const BESIDE_BIN: [&str; 5] = ["include", "lib", "lib64", "libexec", "pyvenv.cfg"];

/// Everything that a build needs from CARGO_HOME, which leaves out the credentials.
const IN_CARGO_HOME: [&str; 5] = ["bin", "config", "config.toml", "git", "registry"];

/// Programs that are often symlinks into an installation elsewhere, as pipx and venv make them.
const LINKED: [&str; 6] = ["git", "mypy", "node", "pytest", "python", "ruff"];

pub(super) fn readable(
    workspace: &Workspace,
    search_path: &[PathBuf],
    environment: &Environment,
    home: Option<&Path>,
) -> Vec<PathBuf> {
    let mut pending = search_path.to_vec();
    pending.extend([".venv/bin", "venv/bin"].map(|bin| workspace.root().join(bin)));
    let mut bins = BTreeSet::new();
    while let Some(bin) = pending.pop() {
        if bins.insert(bin.clone()) {
            pending.extend(LINKED.iter().filter_map(|program| real_bin(&bin, program)));
            pending.extend(base_interpreter_bin(&bin));
        }
    }

    let mut paths = Vec::new();
    for bin in bins {
        if bin.ends_with("bin") {
            paths.extend(BESIDE_BIN.map(|name| bin.with_file_name(name)));
        }
        paths.push(bin);
    }
    let folder = |name: &str| environment.get(OsStr::new(name)).map(PathBuf::from);
    paths.extend(["PYENV_ROOT", "RUSTUP_HOME"].into_iter().filter_map(folder));
    if let Some(cargo_home) = folder("CARGO_HOME") {
        paths.extend(IN_CARGO_HOME.map(|name| cargo_home.join(name)));
    }

    // The workspace is readable anyway, and a symlink planted there must not widen the sandbox.
    paths
        .iter()
        .filter(|path| !workspace.controls(path))
        .filter_map(|path| path.canonicalize().ok())
        .filter(|path| !home.is_some_and(|home| home.starts_with(path)))
        .collect()
}

/// The `bin` folder that really holds `program`, under this name or a longer one (`python3.13`).
fn real_bin(bin: &Path, program: &str) -> Option<PathBuf> {
    let target = bin.join(program).canonicalize().ok()?;
    let folder = target.parent()?;
    let same_program = target.file_name()?.to_str()?.starts_with(program);
    (same_program && folder.ends_with("bin")).then(|| folder.to_owned())
}

/// A venv made with `--copies` has no symlink to the Python whose library it uses.
fn base_interpreter_bin(bin: &Path) -> Option<PathBuf> {
    let config = Some(bin.with_file_name("pyvenv.cfg")).filter(|config| config.is_file())?;
    let config = fs::read_to_string(config).ok()?;
    let base = config.lines().find_map(|line| line.strip_prefix("home = "))?;
    real_bin(Path::new(base), "python3")
}
