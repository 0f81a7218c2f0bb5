//! `ferrule agent`: the agents that control knows, and their proxies.

use ferrule_api::{
    registry::{Agents, Entry, Kind, Of},
    sidecar::{Sidecar, SidecarFilter},
};

use crate::{
    output::{Table, word},
    remote::{Format, Listing, Outcome, Remote, path_of, time},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the agents
    #[command(after_help = "Example:\n  ferrule agent list")]
    List(Listing),
    /// Show an agent with its policy
    #[command(after_help = "Example:\n  ferrule agent get helper")]
    Get(One),
    /// Refuse all of an agent's calls
    #[command(after_help = "Example:\n  ferrule agent pause helper")]
    Pause(One),
    /// End a pause
    #[command(after_help = "Example:\n  ferrule agent resume helper")]
    Resume(One),
    /// Show proxies, with the policy generation that each enforces and its backlog
    #[command(after_help = "Example:\n  ferrule agent sidecars helper")]
    Sidecars {
        /// Only this agent's
        agent: Option<String>,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(clap::Args)]
pub(crate) struct One {
    /// Its name or id
    agent: String,
    #[command(flatten)]
    format: Format,
}

pub(crate) fn run(remote: &Remote, command: Command) -> Outcome {
    let set = |One { agent, format }, verb: &str| {
        let entry: Entry =
            remote.post(&format!("{}/{verb}", path_of(Agents::PATH, &agent)), &())?;
        format.print(&entry, &format!("{} is {}.", entry.name, state(&entry)))
    };
    match command {
        Command::List(listing) => {
            let table = Table::new([
                ("ID", 30),
                ("NAME", 24),
                ("VERSION", 7),
                ("STATE", 6),
                ("UPDATED (UTC)", 0),
            ]);
            remote.print_list(Agents::PATH, &(), &listing, table, |Of(entry, _): Of<Agents>| {
                let state = state(&entry).into();
                [entry.id, entry.name, entry.version.to_string(), state, time(entry.updated_at)]
            })
        }
        Command::Get(One { agent, format }) => {
            format.print_whole(&remote.get::<Entry>(&path_of(Agents::PATH, &agent))?)
        }
        Command::Pause(one) => set(one, "pause"),
        Command::Resume(one) => set(one, "resume"),
        Command::Sidecars { agent, listing } => {
            let table = Table::new([
                ("ID", 24),
                ("AGENT", 16),
                ("HOST", 16),
                ("STATE", 11),
                ("GENERATION", 10),
                ("BACKLOG", 7),
                ("LAST CONTACT (UTC)", 19),
                ("PROBLEM", 0),
            ]);
            remote.print_list(
                "/v1/sidecars",
                &SidecarFilter { agent_id: agent, ..SidecarFilter::default() },
                &listing,
                table,
                |it: Sidecar| {
                    let generation = format!("{} of {}", it.generation, it.latest_generation);
                    [
                        it.id,
                        it.agent,
                        it.host,
                        word(&it.state),
                        generation,
                        it.backlog.to_string(),
                        time(it.last_contact_at),
                        it.problem.unwrap_or_default(),
                    ]
                },
            )
        }
    }
}

fn state(agent: &Entry) -> &'static str {
    if agent.paused == Some(true) { "paused" } else { "active" }
}
