//! Running other programs, within a time and a size.

use std::{path::Path, process::Stdio, time::Duration};

use ferrule_api::os;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    process::Command,
};

use crate::{Result, said};

const MAX_OUTPUT_BYTES: u64 = 1 << 20;
/// A scorer or a server has no business with control.
const OWN_KEYS: [&str; 3] = ["FERRULE_API_KEY", "FERRULE_WORKER_KEY", "FERRULE_ADMIN_KEY"];

pub(crate) fn command(program: impl AsRef<std::ffi::OsStr>, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command
        .current_dir(folder)
        .kill_on_drop(true)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    OWN_KEYS.iter().for_each(|key| _ = command.env_remove(key));
    command
}

/// This program, which its children also find as `ferrule`.
pub(crate) fn ferrule(folder: &Path) -> Result<Command> {
    let own = std::env::current_exe().map_err(said)?;
    let known = std::env::var_os("PATH").unwrap_or_default();
    let path =
        std::env::join_paths(std::env::split_paths(&known).chain(own.parent().map(Into::into)))
            .map_err(said)?;
    let mut command = command(&own, folder);
    command.env("PATH", path);
    Ok(command)
}

/// Its standard output, if it ends well.
pub(crate) async fn output(command: &mut Command, input: &[u8], limit: Duration) -> Result<String> {
    let name = command.as_std().get_program().to_string_lossy().into_owned();
    os::lead_new_group(command);
    let mut child = command.spawn().map_err(|error| format!("cannot start {name}: {error}"))?;
    let _ends_its_children = os::Group::led_by(&child);
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    // One that does not read its input may still have an answer.
    let feed = async { stdin?.write_all(input).await.ok() };
    let ended = tokio::time::timeout(limit, async {
        tokio::join!(feed, start_of(stdout), start_of(stderr), child.wait())
    })
    .await;
    let (_, stdout, stderr, status) = ended.map_err(|_| format!("{name} took over {limit:?}"))?;
    match status.map_err(said)? {
        status if status.success() => Ok(stdout),
        status => Err(format!("{name} ended with {status}: {}", stderr.trim())),
    }
}

/// The rest is read and dropped, so that the writer is not held up.
async fn start_of(stream: Option<impl AsyncRead + Unpin>) -> String {
    let mut bytes = Vec::new();
    if let Some(mut stream) = stream {
        let _ = (&mut stream).take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes).await;
        let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
    }
    String::from_utf8_lossy(&bytes).into()
}
