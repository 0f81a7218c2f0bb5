//! `ferrule agent`: the agents that control knows, and their proxies.

use std::process::ExitCode;

use ferrule_api::{
    evals::{NewPromotion, Promotion, PromotionStatus, Resolution},
    registry::{Agents, Entry, Kind, Of},
    sidecar::{Sidecar, SidecarFilter},
};

use crate::{
    output::{self, Table, word},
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
    /// Hold the challenger's evals against the gate, or give the verdict; exits 1 if it is refused
    #[command(
        after_help = "Examples:\n  ferrule agent promote helper\n  ferrule agent promote helper --approve"
    )]
    Promote(Promote),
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

#[derive(clap::Args)]
pub(crate) struct Promote {
    #[command(flatten)]
    one: One,
    /// Let a challenger that has passed go live
    #[arg(long, group = "verdict")]
    approve: bool,
    #[arg(long, group = "verdict")]
    reject: bool,
    /// Goes on record
    #[arg(long, value_name = "TEXT", requires = "verdict")]
    reason: Option<String>,
}

fn promote(
    remote: &Remote,
    Promote { one: One { agent, format }, approve, reject, reason }: Promote,
) -> Outcome<ExitCode> {
    let it: Promotion = match approve || reject {
        true => remote.post(
            &format!("{}/resolve", path_of("/v1/promotions", &agent)),
            &Resolution { approved: approve, note: reason, content_hash: None },
        )?,
        false => remote.post(
            "/v1/promotions/evaluate",
            &NewPromotion { agent_id: agent, challenger_version_id: None },
        )?,
    };
    for check in it.checks.iter().filter(|_| !format.json) {
        output::note(&format!(
            "{}  {}: {}",
            if check.passed { "ok    " } else { "FAILED" },
            check.suite,
            check.message
        ));
    }
    let state = match it.status {
        PromotionStatus::Refused => "is refused",
        PromotionStatus::PendingApproval => "has passed, and waits for an approver's --approve",
        PromotionStatus::Promoted => "is live",
        PromotionStatus::Rejected => "is rejected",
    };
    format.print(&it, &format!("Version {} of {} {state}.", it.challenger_version, it.agent))?;
    let is_no =
        !reject && [PromotionStatus::Refused, PromotionStatus::Rejected].contains(&it.status);
    Ok(if is_no { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

pub(crate) fn run(remote: &Remote, command: Command) -> Outcome<ExitCode> {
    let set = |One { agent, format }, verb: &str| {
        let entry: Entry =
            remote.post(&format!("{}/{verb}", path_of(Agents::PATH, &agent)), &())?;
        format.print(&entry, &format!("{} is {}.", entry.name, state(&entry)))
    };
    let done = match command {
        Command::Promote(args) => return promote(remote, args),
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
    };
    done.map(|()| ExitCode::SUCCESS)
}

fn state(agent: &Entry) -> &'static str {
    if agent.paused == Some(true) { "paused" } else { "active" }
}
