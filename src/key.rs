//! `ferrule key`: API keys, and the key that control signs with.

use ferrule_api::access::{Key, NewKey, Role, SigningKey};
use jiff::{Span, SpanRelativeTo, Timestamp};

use crate::{
    output::{self, Table},
    remote::{Format, Listing, Outcome, Remote, path_of, time},
};

const KEYS: &str = "/v1/api-keys";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a key and show it, this once
    #[command(
        after_help = "Example:\n  ferrule key create --role sidecar --agent helper > helper.key"
    )]
    Create {
        /// admin, operator, approver, viewer, sidecar or worker
        #[arg(long, value_parser = |name: &str| Role::named(name).ok_or("the roles are admin, operator, approver, viewer, sidecar and worker"))]
        role: Role,
        /// The one agent that a sidecar's key serves
        #[arg(long, value_name = "NAME", required_if_eq("role", "sidecar"))]
        agent: Option<String>,
        /// Give each proxy with this key a run of its own, and so a fresh run budget
        #[arg(long, requires = "agent")]
        may_start_runs: bool,
        /// Whose it is, or what for
        #[arg(long)]
        name: Option<String>,
        /// Such as 12h or 90d
        #[arg(long, value_name = "SPAN", value_parser = from_now)]
        expires_in: Option<Timestamp>,
        #[command(flatten)]
        format: Format,
    },
    /// Show the keys, without their secrets
    #[command(after_help = "Example:\n  ferrule key list")]
    List(Listing),
    /// End a key for good
    #[command(after_help = "Example:\n  ferrule key revoke key_01KCX4T7M2Q8V3N5R6W9YBZDEF")]
    Revoke {
        id: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show the public key that signs bundles and checkpoints
    #[command(after_help = "Example:\n  ferrule key signing --rotate")]
    Signing {
        /// Replace it first; proxies follow by themselves
        #[arg(long)]
        rotate: bool,
        #[command(flatten)]
        format: Format,
    },
}

fn from_now(text: &str) -> Result<Timestamp, &'static str> {
    let span =
        text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    span.and_then(|span| Timestamp::now().checked_add(span)).map_err(|_| "write it like 12h or 90d")
}

pub(crate) fn run(remote: &Remote, command: Command) -> Outcome {
    match command {
        Command::Create { role, agent, may_start_runs, name, expires_in, format } => {
            let key: Key = remote.post(
                KEYS,
                &NewKey { role, name, agent, may_start_runs, expires_at: expires_in },
            )?;
            if !format.json {
                output::note(&format!("Created {}. The key is shown only now.", key.id));
            }
            format.print(&key, key.key.as_deref().unwrap_or_default())
        }
        Command::List(listing) => {
            let table = Table::new([
                ("ID", 30),
                ("ROLE", 8),
                ("STATE", 25),
                ("CREATED (UTC)", 19),
                ("NAME", 0),
            ]);
            remote.print_list(KEYS, &(), &listing, table, |key: Key| {
                let state = match (key.revoked_at, key.expires_at) {
                    (Some(_), _) => "revoked".into(),
                    (None, Some(end)) if end <= Timestamp::now() => "expired".into(),
                    (None, end) => {
                        end.map_or("active".into(), |end| format!("until {}", time(end)))
                    }
                };
                [
                    key.id,
                    key.role.name().into(),
                    state,
                    time(key.created_at),
                    key.name.unwrap_or_default(),
                ]
            })
        }
        Command::Revoke { id, format } => {
            let key: Key = remote.post(&format!("{}/revoke", path_of(KEYS, &id)), &())?;
            format.print(&key, &format!("{} is revoked.", key.id))
        }
        Command::Signing { rotate, format } => {
            let key: SigningKey = if rotate {
                remote.post("/v1/signing-key/rotate", &())
            } else {
                remote.get("/v1/signing-key")
            }?;
            format.print(&key, &key.public_key)
        }
    }
}
