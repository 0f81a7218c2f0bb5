//! The variables that every child gets.

use std::{
    collections::BTreeMap,
    env,
    ffi::{OsStr, OsString},
    path::PathBuf,
};

pub(crate) type Environment = BTreeMap<OsString, OsString>;

const INHERITED: [&str; 6] =
    ["LANG", "LC_ALL", "PYENV_VERSION", "RUSTUP_TOOLCHAIN", "SystemRoot", "VIRTUAL_ENV"];

/// Toolchains look for these under HOME, which children do not share, so they are spelled out.
const TOOLCHAIN_HOMES: [(&str, &str); 3] =
    [("CARGO_HOME", ".cargo"), ("PYENV_ROOT", ".pyenv"), ("RUSTUP_HOME", ".rustup")];

const FIXED: [(&str, &str); 3] =
    [("CARGO_NET_OFFLINE", "true"), ("NO_COLOR", "1"), ("RUSTUP_AUTO_INSTALL", "0")];

/// The folders on PATH, less the relative ones, which would point into the workspace.
pub(crate) fn search_path(host: &Environment) -> Vec<PathBuf> {
    let folders = host.get(OsStr::new("PATH")).into_iter().flat_map(env::split_paths);
    folders.filter(|folder| folder.is_absolute()).collect()
}

pub(super) fn home(host: &Environment) -> Option<PathBuf> {
    host.get(OsStr::new("HOME")).and_then(|home| PathBuf::from(home).canonicalize().ok())
}

pub(super) fn clean(host: &Environment, search_path: &[PathBuf]) -> Result<Environment, String> {
    let mut clean = host.clone();
    clean.retain(|name, _| INHERITED.iter().any(|inherited| name == inherited));
    for (name, default) in TOOLCHAIN_HOMES {
        let set = host.get(OsStr::new(name)).map(PathBuf::from);
        let folder = set.or_else(|| Some(home(host)?.join(default)));
        clean.extend(folder.filter(|it| it.is_dir()).map(|it| (name.into(), it.into())));
    }
    clean.extend(FIXED.map(|(name, value)| (name.into(), value.into())));
    let path = env::join_paths(search_path).map_err(|error| format!("cannot use PATH: {error}"))?;
    clean.insert("PATH".into(), path);
    Ok(clean)
}
