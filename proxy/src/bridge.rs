//! A stdio server in a container of its own, offered to the sidecar on a Unix socket. It decides nothing.

use std::{
    ffi::OsString,
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tokio::{
    io::{AsyncWriteExt, copy},
    task::JoinSet,
    time::timeout,
};

use crate::{
    log::note,
    platform::{self, ServerCommand, SocketListener},
};

const MAX_SERVERS: usize = 128;
const EXIT_GRACE: Duration = Duration::from_secs(3);

/// Offer a stdio server to a proxy on a Unix socket, with a process for each connection
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  ferrule-proxy bridge --socket /run/files.sock -- mcp-server-filesystem /data"
)]
pub(crate) struct BridgeArgs {
    /// Whoever can reach it reaches the server unchecked, so keep its folder from the agent
    #[arg(long, value_name = "PATH", required_unless_present = "copy_to", requires = "command")]
    socket: Option<PathBuf>,
    /// Only copy this program there, for another container to run
    #[arg(long, value_name = "FILE", conflicts_with = "socket")]
    copy_to: Option<PathBuf>,
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub(crate) async fn run(args: BridgeArgs) -> Result<(), String> {
    let failed = |path: &Path, error: io::Error| format!("cannot use {}: {error}", path.display());
    if let Some(copy) = &args.copy_to {
        // A program that is running cannot be written over.
        let draft = copy.with_extension("new");
        return std::env::current_exe()
            .and_then(|own| fs::copy(own, &draft))
            .and_then(|_| fs::rename(&draft, copy))
            .map_err(|error| failed(copy, error));
    }
    let (path, command) =
        (args.socket.unwrap_or_default(), Arc::new(ServerCommand::new(args.command, None, None)?));
    let mut shutdown =
        std::pin::pin!(ferrule_api::os::shutdown().map_err(|error| error.to_string())?);
    let (listener, mut servers) =
        (SocketListener::bind(&path).map_err(|error| failed(&path, error))?, JoinSet::new());
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            Some(_) = servers.join_next() => {}
            accepted = listener.accept(), if servers.len() < MAX_SERVERS => {
                servers.spawn(join(command.clone(), accepted.map_err(|error| failed(&path, error))?));
            }
        }
    }
    let _ = timeout(EXIT_GRACE, servers.join_all()).await;
    Ok(())
}

async fn join(command: Arc<ServerCommand>, (mut to_proxy, mut from_proxy): platform::Pipes) {
    let (process, mut stdin, mut stdout) = match command.spawn(false) {
        Ok(started) => started,
        Err(error) => return note!("cannot start the server: {error}"),
    };
    let input = async move {
        let _ = copy(&mut from_proxy, &mut stdin).await;
        drop(stdin);
        tokio::time::sleep(EXIT_GRACE).await;
    };
    tokio::select! { () = input => {} _ = copy(&mut stdout, &mut to_proxy) => {} }
    let _ = to_proxy.shutdown().await;
    process.end(EXIT_GRACE / 6).await;
}
