//! `ferrule dashboard`: a link that signs a browser in.

use ferrule_api::{Client, access::SignInLink};

use crate::{
    output,
    remote::{Connection, Format, Outcome},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only print the link
    #[arg(long)]
    no_browser: bool,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(args: &Args) -> Outcome {
    let link: SignInLink = args.connection.open()?.post("/v1/sign-in-links", &())?;
    let url =
        Client::configured_url().unwrap_or_default().trim_end_matches('/').to_owned() + &link.path;
    output::note("This link signs one browser in, within ten minutes.");
    Format { json: false }.print(&url, &url)?;
    if !args.no_browser {
        let _ = open::that_detached(&url);
    }
    Ok(())
}
