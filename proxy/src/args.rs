//! The proxy's command line, shared by `ferrule proxy` and `ferrule-proxy`.

use std::{
    ffi::OsString,
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    path::PathBuf,
};

use http::{HeaderName, Uri};

use crate::{
    journal::Fsync,
    limits::{self, Limits},
};

/// Put a policy between an agent and an MCP server
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  ferrule proxy --policy policy.yaml -- npx -y @modelcontextprotocol/server-filesystem .
  ferrule proxy --policy policy.yaml --listen 8931 --upstream https://mcp.example.com/mcp")]
#[command(group = clap::ArgGroup::new("server").required(true).args(["upstream", "command"]))]
pub struct ProxyArgs {
    /// The policy to enforce
    #[arg(long, value_name = "FILE")]
    pub(crate) policy: PathBuf,
    /// The agent's name, for the journal
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = name)]
    pub(crate) agent: String,
    /// The server's name, for `server/tool` patterns and the journal [default: its program or host]
    #[arg(long, value_name = "NAME", value_parser = name)]
    pub(crate) name: Option<String>,
    /// The server's command
    #[arg(last = true, value_name = "CMD")]
    pub(crate) command: Vec<OsString>,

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

    /// Serve HTTP at /mcp in place of stdio; a port alone means loopback
    #[arg(long, value_name = "ADDR", value_parser = address, help_heading = "Listening")]
    pub(crate) listen: Option<SocketAddr>,
    /// The bearer token that clients must send [default: $FERRULE_CLIENT_TOKEN]
    #[arg(long, value_name = "FILE", requires = "listen", help_heading = "Listening")]
    pub(crate) token_file: Option<PathBuf>,
    /// Accept this name in the Host header
    #[arg(long, value_name = "HOST", requires = "listen", help_heading = "Listening")]
    pub(crate) allow_host: Vec<String>,
    /// Accept requests from pages of this origin
    #[arg(long, value_name = "ORIGIN", requires = "listen", help_heading = "Listening")]
    pub(crate) allow_origin: Vec<String>,

    /// When records are forced to disk
    #[arg(long, value_enum, default_value = "grouped", help_heading = "Journal")]
    pub(crate) fsync: Fsync,
    /// The journal's size, past which its oldest records are pruned
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = limits::size, help_heading = "Journal")]
    pub(crate) journal_size: usize,

    #[command(flatten)]
    pub(crate) limits: Limits,
}

/// Checked here and not by the parser, whose errors would print a key that the URL holds.
pub(crate) fn upstream_url(text: &str) -> Result<Uri, String> {
    let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("--upstream needs a URL that starts with http:// or https://")?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("--upstream holds a user name or password; send those with --header-env or --header-file".into());
    }
    url.as_str().parse().map_err(|error| format!("--upstream is not a usable URL: {error}"))
}

fn name(text: &str) -> Result<String, &'static str> {
    let allowed = |c: char| c.is_alphanumeric() || "-_.@: ".contains(c);
    let valid = (1..=128).contains(&text.len()) && text.chars().all(allowed);
    valid
        .then(|| text.to_owned())
        .ok_or("a name is up to 128 letters, digits, spaces and - _ . @ :")
}

fn header(text: &str) -> Result<(HeaderName, String), &'static str> {
    let parsed = text
        .split_once('=')
        .and_then(|(name, source)| Some((name.parse().ok()?, source.to_owned())));
    parsed.ok_or("write the header's name, `=`, and where its value is")
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.trim_start_matches("localhost").trim_start_matches(':').parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let resolved = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    resolved.ok_or("write a port, or an address and a port such as 127.0.0.1:8931")
}
