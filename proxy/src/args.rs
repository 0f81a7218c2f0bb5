//! The proxy's command line, shared by `ferrule proxy` and `ferrule-proxy`.

use std::{ffi::OsString, net::SocketAddr, path::PathBuf};

use ferrule_engine::text;
use http::HeaderName;

use crate::{
    journal::Fsync,
    limits::{self, Limits},
};

/// Put a policy between an agent and an MCP server
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  ferrule proxy --policy policy.yaml -- npx -y @modelcontextprotocol/server-filesystem .
  ferrule proxy --policy policy.yaml --listen 8931 --upstream https://mcp.example.com/mcp
  ferrule proxy --policy policy.yaml --listen 8931 --servers servers.json
    ferrule proxy --control https://ferrule.example.com --agent helper --key-file key -- ./server")]
#[command(group = clap::ArgGroup::new("server").args(["upstream", "command", "servers"]))]
#[command(group = clap::ArgGroup::new("job").required(true).multiple(true).args(["upstream", "command", "servers", "listen"]))]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    disable_help_subcommand = true
)]
pub struct ProxyArgs {
    #[command(subcommand)]
    pub(crate) other_job: Option<OtherJob>,
    /// The policy to enforce
    #[arg(long, value_name = "FILE", conflicts_with_all = ["control", "key_file", "run", "trust_key"])]
    pub(crate) policy: Option<PathBuf>,
    /// In place of a policy: record every call, and block none
    #[arg(long, conflicts_with_all = ["policy", "control", "key_file", "run", "trust_key"])]
    pub(crate) observe: bool,
    /// The agent's name. Wrappers that one client starts with the same one are one run [default: the policy's `name`, or `default`]
    #[arg(long, value_name = "NAME", value_parser = name)]
    pub(crate) agent: Option<String>,
    /// The server's name, for `server/tool` patterns, pins and the journal [default: its program or host]
    #[arg(long, value_name = "NAME", value_parser = name)]
    pub(crate) name: Option<String>,
    /// Several servers, as a client's `mcpServers` or a list under `servers`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["name", "ca_file", "header_env", "header_file", "bearer_env", "oauth_token_url"])]
    pub(crate) servers: Option<PathBuf>,
    /// Where state is kept [default: $FERRULE_HOME, or the platform's data folder]
    #[arg(long, value_name = "FOLDER")]
    pub(crate) home: Option<PathBuf>,
    /// The server's command
    #[arg(last = true, value_name = "CMD")]
    pub(crate) command: Vec<OsString>,

    /// Take the policy from this control service [default: $CONTROL_PLANE_URL]
    #[arg(long, value_name = "URL", requires = "agent", help_heading = "Control")]
    pub(crate) control: Option<String>,
    /// The agent's sidecar key [default: $FERRULE_API_KEY]
    #[arg(long, value_name = "FILE", help_heading = "Control")]
    pub(crate) key_file: Option<PathBuf>,
    /// In place of a key: a Kubernetes token for the audience `ferrule`, which is read again as it changes
    #[arg(
        long,
        value_name = "FILE",
        requires = "control",
        conflicts_with = "key_file",
        help_heading = "Control"
    )]
    pub(crate) service_account_token: Option<PathBuf>,
    /// The agent's tenant, with such a token [default: the first]
    #[arg(long, value_name = "SLUG", requires = "service_account_token", help_heading = "Control")]
    pub(crate) tenant: Option<String>,
    /// At the end, keep trying for this long to hand control the rest of the journal [default: one try, of 2 s]
    #[arg(long, value_name = "SECONDS", value_parser = limits::seconds, help_heading = "Control")]
    pub(crate) flush_for: Option<std::time::Duration>,
    /// Join this run of the agent
    #[arg(long, value_name = "ID", help_heading = "Control")]
    pub(crate) run: Option<String>,
    /// The tenant's public signing key [default: the first one seen]
    #[arg(long, value_name = "KEY", help_heading = "Control")]
    pub(crate) trust_key: Option<String>,

    /// The server's URL, in place of a command
    #[arg(long, value_name = "URL", help_heading = "A server on HTTP")]
    pub(crate) upstream: Option<String>,
    /// PEM certificates to trust beside the system's
    #[arg(
        long,
        value_name = "FILE",
        requires = "upstream",
        conflicts_with = "command",
        help_heading = "A server on HTTP"
    )]
    pub(crate) ca_file: Option<PathBuf>,
    /// Send a header whose value is in an environment variable
    #[arg(long, value_name = "NAME=VAR", value_parser = header, conflicts_with = "command", help_heading = "A server on HTTP")]
    pub(crate) header_env: Vec<(HeaderName, String)>,
    /// Send a header whose value is in a file
    #[arg(long, value_name = "NAME=FILE", value_parser = header, conflicts_with = "command", help_heading = "A server on HTTP")]
    pub(crate) header_file: Vec<(HeaderName, String)>,
    /// Send the token in an environment variable as `Authorization: Bearer`
    #[arg(long, value_name = "VAR", conflicts_with = "command", help_heading = "A server on HTTP")]
    pub(crate) bearer_env: Option<String>,
    /// Get tokens here, with OAuth client credentials
    #[arg(long, value_name = "URL", requires_all = ["upstream", "oauth_client_id", "oauth_secret_file"], help_heading = "A server on HTTP")]
    pub(crate) oauth_token_url: Option<String>,
    #[arg(
        long,
        value_name = "ID",
        requires = "oauth_token_url",
        help_heading = "A server on HTTP"
    )]
    pub(crate) oauth_client_id: Option<String>,
    #[arg(
        long,
        value_name = "FILE",
        requires = "oauth_token_url",
        help_heading = "A server on HTTP"
    )]
    pub(crate) oauth_secret_file: Option<PathBuf>,
    #[arg(
        long,
        value_name = "SCOPES",
        requires = "oauth_token_url",
        help_heading = "A server on HTTP"
    )]
    pub(crate) oauth_scope: Option<String>,

    /// Serve MCP at /mcp in place of stdio, and the model APIs at /v1; a port alone means loopback
    #[arg(long, value_name = "ADDR", value_parser = ferrule_api::http::listen_address, help_heading = "Listening")]
    pub(crate) listen: Option<SocketAddr>,
    /// The bearer token that clients must send [default: $FERRULE_CLIENT_TOKEN]
    #[arg(long, value_name = "FILE", requires = "listen", help_heading = "Listening")]
    pub(crate) token_file: Option<PathBuf>,
    /// Prices of models, which come before the built-in ones
    #[arg(long, value_name = "FILE", env = "FERRULE_PRICES", help_heading = "Listening")]
    pub(crate) prices: Option<PathBuf>,
    /// Accept this name in the Host header
    #[arg(long, value_name = "HOST", requires = "listen", help_heading = "Listening")]
    pub(crate) allow_host: Vec<String>,
    /// Accept requests from pages of this origin
    #[arg(long, value_name = "ORIGIN", requires = "listen", help_heading = "Listening")]
    pub(crate) allow_origin: Vec<String>,

    #[command(flatten)]
    pub(crate) telemetry: TelemetryArgs,
    /// When records are forced to disk
    #[arg(long, value_enum, default_value = "grouped", help_heading = "Journal")]
    pub(crate) fsync: Fsync,
    /// The journal's size, past which its oldest records are pruned
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = limits::size, help_heading = "Journal")]
    pub(crate) journal_size: usize,

    #[command(flatten)]
    pub(crate) limits: Limits,
}

#[derive(Debug, clap::Args)]
pub(crate) struct TelemetryArgs {
    /// Serve /health, /ready and /metrics here, with no token
    #[arg(long, value_name = "ADDR", value_parser = ferrule_api::http::listen_address, help_heading = "Telemetry")]
    pub(crate) status_listen: Option<SocketAddr>,
    /// Ask servers for signed receipts, and check them against the keys in this file
    #[arg(long, value_name = "FILE", env = "FERRULE_RECEIVERS", help_heading = "Telemetry")]
    pub(crate) receivers: Option<PathBuf>,
}

#[derive(Debug, clap::Subcommand)]
pub(crate) enum OtherJob {
    Bridge(crate::bridge::BridgeArgs),
}

fn name(text: &str) -> Result<String, &'static str> {
    text::is_name(text).then(|| text.to_owned()).ok_or(text::NAME_RULE)
}

fn header(text: &str) -> Result<(HeaderName, String), &'static str> {
    let parsed = text
        .split_once('=')
        .and_then(|(name, source)| Some((name.parse().ok()?, source.to_owned())));
    parsed.ok_or("write the header's name, `=`, and where its value is")
}

/// The program, or what it launches: `npx -y @scope/server-git@2` goes by `server-git`.
pub(crate) fn program_name(command: &[OsString]) -> String {
    const LAUNCHERS: [&str; 15] = [
        "npx", "bunx", "uvx", "uv", "run", "pipx", "node", "deno", "bun", "python", "python3",
        "env", "docker", "podman", "exec",
    ];
    const TAKE_A_VALUE: [&str; 11] = [
        "-e",
        "--env",
        "-v",
        "--volume",
        "--mount",
        "--name",
        "--network",
        "--from",
        "--with",
        "--python",
        "--directory",
    ];
    // Files and folders that many servers have; the folder above says more.
    const COMMON: [&str; 8] =
        ["index.js", "main.py", "server.py", "server.js", "dist", "build", "src", "."];
    let mut words = command.iter().map(|word| word.to_string_lossy());
    while let Some(word) = words.next() {
        let file = word
            .rsplit(['/', '\\'])
            .find(|part| !COMMON.contains(part))
            .or(word.rsplit('/').next())
            .unwrap_or_default();
        let name = file.split(['@', ':']).next().unwrap_or_default();
        if TAKE_A_VALUE.contains(&&*word) {
            words.next();
        } else if !word.starts_with('-') && text::is_name(name) && !LAUNCHERS.contains(&name) {
            return name.into();
        }
    }
    "server".into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_goes_by_what_its_launcher_runs() {
        for (command, name) in [
            ("npx -y @scope/server-git@2 /repo", "server-git"),
            ("docker run -i --rm -e TOKEN -v /a:/b example.com/org/notes:1.2", "notes"),
            ("env A=b /usr/bin/node /opt/weather/dist/index.js", "weather"),
            ("python3 server.py", "server.py"),
            ("uvx --from x[y] mcp-time", "mcp-time"),
        ] {
            assert_eq!(
                program_name(&command.split(' ').map(OsString::from).collect::<Vec<_>>()),
                name
            );
        }
    }
}
