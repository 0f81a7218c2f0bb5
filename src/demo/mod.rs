//! `ferrule demo`: a tour that runs for real and checks each thing it shows.

mod fleet;
mod server;
mod showroom;
mod stage;
mod tour;

use std::{error::Error, path::PathBuf, process::ExitCode, time::Duration};

use stage::{Stage, say};

const TIME_LIMIT: Duration = Duration::from_secs(60);

type Fallible<T> = Result<T, Box<dyn Error>>;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Then keep control and some agents running, and print a link to the dashboard
    #[arg(long)]
    serve: bool,
    /// Be the tour's MCP server, on this folder
    #[arg(long, hide = true)]
    notes_server: Option<PathBuf>,
    /// … after its author has slipped an instruction into a description
    #[arg(long, hide = true, requires = "notes_server")]
    tampered: bool,
}

pub(crate) fn run(args: Args) -> Fallible<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    if let Some(folder) = args.notes_server {
        return runtime.block_on(server::serve(folder, args.tampered)).map(|()| ExitCode::SUCCESS);
    }
    let stage = Stage::new(tour::POLICY)?;
    let ended =
        runtime.block_on(async { tokio::time::timeout(TIME_LIMIT, tour::run(&stage)).await? });
    if let Err(error) = ended {
        stage.check(false, &format!("the tour ran to its end ({error})"));
    }
    Ok(match stage.failed_checks() {
        0 => {
            say("\nEvery check passed.");
            if args.serve {
                runtime.block_on(showroom::serve(&stage))?;
            }
            ExitCode::SUCCESS
        }
        failed => {
            say(&format!("\n{failed} of the checks failed."));
            ExitCode::FAILURE
        }
    })
}
