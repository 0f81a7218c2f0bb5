//! The MCP servers that ship with Ferrule: files, git, a test runner and research.

mod checks;
mod child;
mod files;
mod git;
mod research;
#[cfg(test)]
#[cfg(unix)]
mod tests;
mod workspace;

use rmcp::{ServerHandler, ServiceExt};
use tokio::io::{AsyncRead, AsyncWrite};

use child::Environment;

/// A tool's text for the model. `Err` becomes a result with `isError`.
type Answer = Result<String, String>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Serve git tools on stdio
    #[command(after_help = "Example:\n  ferrule toolbox git --workspace .")]
    Git(git::Args),
    /// Serve test runners, linters and type checkers on stdio
    #[command(after_help = "Example:\n  ferrule toolbox tests --workspace . --timeout 600")]
    Tests(checks::Args),
    /// Serve tools that read, search and write files on stdio
    #[command(after_help = "Example:\n  ferrule toolbox files --workspace .")]
    Files(files::Args),
    /// Serve tools that search, fetch sources and check a report's citations on stdio
    #[command(after_help = "Example:\n  ferrule toolbox research --store store --folder papers")]
    Research(Box<research::Args>),
}

/// Serves MCP on stdio until the client leaves or the process is told to stop.
pub fn run(command: Command) -> Result<(), String> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| format!("cannot start the runtime: {error}"))?;
    let stdio = (tokio::io::stdin(), tokio::io::stdout());
    let outcome = runtime.block_on(async {
        tokio::select! {
            outcome = command.serve(std::env::vars_os().collect(), stdio) => outcome,
            stop = child::stop_signal() => {
                stop.map_err(|error| format!("cannot listen for signals: {error}"))
            }
        }
    });
    // Drops the calls in flight, which kills their children, without waiting for a read of stdin.
    runtime.shutdown_background();
    outcome
}

impl Command {
    async fn serve<R, W>(self, host: Environment, pipes: (R, W)) -> Result<(), String>
    where
        R: AsyncRead + Send + Unpin + 'static,
        W: AsyncWrite + Send + Unpin + 'static,
    {
        match self {
            Self::Git(args) => serve(git::Server::new(args, &host).await?, pipes).await,
            Self::Tests(args) => serve(checks::Server::new(args, &host)?, pipes).await,
            Self::Files(args) => serve(files::Server::new(&args)?, pipes).await,
            Self::Research(args) => serve(research::Server::new(*args, &host).await?, pipes).await,
        }
    }
}

async fn serve<R, W>(server: impl ServerHandler, pipes: (R, W)) -> Result<(), String>
where
    R: AsyncRead + Send + Unpin + 'static,
    W: AsyncWrite + Send + Unpin + 'static,
{
    let session = server
        .serve(pipes)
        .await
        .map_err(|error| format!("no MCP client began a session on stdio: {error}"))?;
    session.waiting().await.map(drop).map_err(|error| format!("the server failed: {error}"))
}
