//! Reads and writes resolved paths. No step follows a symlink, so one that appears after a path
//! was checked leads nowhere.

use std::{
    ffi::OsStr,
    io::{self, Read, Write},
    path::Path,
    time::{SystemTime, UNIX_EPOCH},
};

use cap_fs_ext::{DirExt, FollowSymlinks, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::fs::{Dir, File, Metadata, OpenOptions};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(crate) struct Tree {
    root: Dir,
}

impl Tree {
    pub(crate) fn open(root: &Path) -> io::Result<Self> {
        Ok(Self { root: Dir::open_ambient_dir(root, cap_std::ambient_authority())? })
    }

    pub(super) fn folder(&self, path: &Path) -> io::Result<Dir> {
        path.iter().try_fold(self.root.try_clone()?, |folder, name| folder.open_dir_nofollow(name))
    }

    pub(super) fn is_file(&self, path: &Path) -> bool {
        self.root.is_file(path)
    }

    pub(crate) fn read(&self, path: &Path) -> io::Result<String> {
        let (parent, name) = split(path)?;
        let folder = self.folder(parent)?;
        // Merely opening a device can have effects. The second check is the one without a race.
        require_regular(&folder.symlink_metadata(name)?)?;
        let file = folder.open_with(
            name,
            OpenOptions::new().read(true).follow(FollowSymlinks::No).nonblock(true),
        )?;
        let metadata = file.metadata()?;
        require_regular(&metadata)?;
        require_small(metadata.len())?;
        let mut bytes = Vec::new();
        require_small(file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64)?;
        String::from_utf8(bytes).map_err(|_| io::Error::other("it is not UTF-8 text"))
    }

    /// Replaces the file in one step, keeping its permissions.
    pub(super) fn write(&self, path: &Path, content: &str) -> io::Result<()> {
        require_small(content.len() as u64)?;
        let (parent, name) = split(path)?;
        let folder = self.create_folder(parent)?;
        let previous = folder.symlink_metadata(name).ok();
        previous.as_ref().map(require_regular).transpose()?;

        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let draft = format!(".ferrule-{}-{}.tmp", std::process::id(), now.as_nanos());
        let file = folder.open_with(&draft, OpenOptions::new().write(true).create_new(true))?;
        let written =
            fill(file, content, previous).and_then(|()| folder.rename(&draft, &folder, name));
        if written.is_err() {
            let _ = folder.remove_file(&draft);
        }
        written
    }

    fn create_folder(&self, path: &Path) -> io::Result<Dir> {
        path.iter().try_fold(self.root.try_clone()?, |folder, name| match folder.create_dir(name) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => folder.open_dir_nofollow(name),
        })
    }
}

fn fill(mut file: File, content: &str, previous: Option<Metadata>) -> io::Result<()> {
    if let Some(previous) = previous {
        file.set_permissions(previous.permissions())?;
    }
    file.write_all(content.as_bytes())?;
    file.sync_all()
}

fn split(path: &Path) -> io::Result<(&Path, &OsStr)> {
    path.parent()
        .zip(path.file_name())
        .ok_or_else(|| io::Error::other("it is the workspace itself; name a file in it"))
}

fn require_regular(metadata: &Metadata) -> io::Result<()> {
    if metadata.is_file() { Ok(()) } else { Err(io::Error::other("it is not a regular file")) }
}

fn require_small(bytes: u64) -> io::Result<()> {
    if bytes > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("{bytes} bytes is over the limit of 1 MiB")));
    }
    Ok(())
}
