//! Where Ferrule keeps its state, readable by its owner only.

use std::{
    env,
    ffi::OsString,
    io,
    path::{self, Path, PathBuf},
};

use crate::os::private_folder;

#[derive(Clone, Debug)]
pub struct Home(PathBuf);

#[derive(Debug, thiserror::Error)]
#[error("cannot tell where to keep Ferrule's state; set FERRULE_HOME to a folder")]
pub struct NoHome;

impl Home {
    /// `FERRULE_HOME`, or else the platform's data folder. Creates nothing.
    pub fn locate() -> Result<Self, NoHome> {
        choose(env::var_os("FERRULE_HOME"), env::var_os("XDG_DATA_HOME"), env::home_dir())
            .map(Self::at)
            .ok_or(NoHome)
    }

    pub fn at(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self(path::absolute(&path).unwrap_or(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The named folder, created if need be.
    pub fn folder(&self, name: &str) -> io::Result<PathBuf> {
        let folder = self.0.join(name);
        private_folder().recursive(true).create(&folder)?;
        Ok(folder)
    }
}

fn choose(own: Option<OsString>, data: Option<OsString>, user: Option<PathBuf>) -> Option<PathBuf> {
    let under_user = if cfg!(target_os = "macos") {
        "Library/Application Support"
    } else if cfg!(windows) {
        "AppData/Local"
    } else {
        ".local/share"
    };
    own.filter(|own| !own.is_empty()).map(PathBuf::from).or_else(|| {
        let data = data.map(PathBuf::from).filter(|data| data.is_absolute());
        Some(data.or_else(|| Some(user?.join(under_user)))?.join("ferrule"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_variable_beats_the_data_folder_which_beats_the_users_home() {
        let pick =
            |own: &str, data: &str| choose(Some(own.into()), Some(data.into()), Some("/u".into()));
        assert_eq!(pick("/own", "/data"), Some("/own".into()));
        assert_eq!(pick("", "/data"), Some("/data/ferrule".into()));
        assert!(pick("", "relative").unwrap().starts_with("/u"));
        assert_eq!(choose(None, None, None), None);
    }
}
