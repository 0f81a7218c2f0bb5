//! What differs between operating systems, apart from the sandbox.

#[cfg(not(unix))]
pub(crate) use portable::*;
#[cfg(unix)]
pub(crate) use unix::*;

pub(crate) fn scratch_folder() -> Result<tempfile::TempDir, String> {
    private(tempfile::Builder::new().prefix("ferrule-"))
        .tempdir()
        .map_err(|error| format!("cannot make a scratch folder: {error}; check TMPDIR"))
}

#[cfg(unix)]
mod unix {
    use std::{
        fs::Permissions,
        io,
        os::unix::fs::PermissionsExt,
        path::{Path, PathBuf},
    };

    use tempfile::Builder;
    use tokio::signal::unix::{SignalKind, signal};

    pub(crate) const NULL_DEVICE: &str = "/dev/null";

    pub(crate) fn executable(folder: &Path, program: &str) -> Option<PathBuf> {
        let path = folder.join(program);
        let metadata = path.metadata().ok()?;
        (metadata.is_file() && metadata.permissions().mode() & 0o111 != 0).then_some(path)
    }

    pub(super) fn private<'a, 'b, 'c>(builder: &'a mut Builder<'b, 'c>) -> &'a Builder<'b, 'c> {
        builder.permissions(Permissions::from_mode(0o700))
    }

    pub(crate) async fn stop_signal() -> io::Result<()> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
            interrupt = tokio::signal::ctrl_c() => interrupt,
        }
    }
}

#[cfg(not(unix))]
mod portable {
    use std::path::{Path, PathBuf};

    use tempfile::Builder;
    pub(crate) use tokio::signal::ctrl_c as stop_signal;

    pub(crate) const NULL_DEVICE: &str = "NUL";

    pub(crate) fn executable(folder: &Path, program: &str) -> Option<PathBuf> {
        let path = folder.join(program).with_extension(std::env::consts::EXE_EXTENSION);
        path.is_file().then_some(path)
    }

    pub(super) fn private<'a, 'b, 'c>(builder: &'a mut Builder<'b, 'c>) -> &'a Builder<'b, 'c> {
        builder
    }
}
