//! A lock between calls and between processes, which the system lets go when its holder dies.

use std::{
    fs::{File, TryLockError},
    path::Path,
    time::Duration,
};

const POLL: Duration = Duration::from_millis(20);

/// Held until the file is dropped. It polls, so that the caller's time limit can end the wait.
pub(super) async fn take(path: &Path) -> Result<File, String> {
    let failed = |error| format!("cannot take a lock: {error}; keep --store on a writable disk");
    let file = File::options().create(true).write(true).truncate(false).open(path);
    let file = file.map_err(failed)?;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(POLL).await,
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
    }
}
