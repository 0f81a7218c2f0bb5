//! The service's command line.

use crate::vouchers::{ClusterArgs, OauthArgs};
use std::{net::SocketAddr, path::PathBuf};

/// Run the control service
#[derive(clap::Args)]
#[command(after_help = "The first admin key is $FERRULE_ADMIN_KEY, or else made and shown once.

Examples:
  ferrule control serve
  DATABASE_URL=postgres://db/ferrule REDIS_URL=redis://cache ferrule control serve --listen 0.0.0.0:8080")]
pub struct ServeArgs {
    /// A port alone means loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = ferrule_api::http::listen_address)]
    pub(crate) listen: SocketAddr,
    /// postgres://… or sqlite://… [default: control/ferrule.db under FERRULE_HOME]
    #[arg(long, value_name = "URL", env = "DATABASE_URL", hide_env_values = true)]
    pub(crate) database_url: Option<String>,
    #[arg(long, value_name = "COUNT", env = "DATABASE_MAX_CONNECTIONS", default_value_t = 20, value_parser = clap::value_parser!(u32).range(2..))]
    pub(crate) database_max_connections: u32,
    /// Lets replicas share events and rate limits
    #[arg(long, value_name = "URL", env = "REDIS_URL", hide_env_values = true)]
    pub(crate) redis_url: Option<String>,
    /// For a tenant whose quotas name no limit
    #[arg(long, value_name = "REQUESTS", env = "RATE_LIMIT_PER_MINUTE", default_value_t = 6000, value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) rate_limit_per_minute: u32,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub(crate) tls_cert: Option<PathBuf>,
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_key: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) oauth: OauthArgs,
    #[command(flatten)]
    pub(crate) cluster: ClusterArgs,
    #[command(flatten)]
    pub(crate) sidecar: crate::inject::Settings,
}
