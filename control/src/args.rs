//! The service's command line.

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

#[derive(clap::Args)]
#[command(next_help_heading = "Kubernetes")]
pub(crate) struct ClusterArgs {
    /// Also serve HTTPS here, for sidecars and the admission webhook
    #[arg(long, value_name = "ADDR", requires_all = ["cluster_cert", "cluster_key"], value_parser = ferrule_api::http::listen_address)]
    pub(crate) cluster_listen: Option<SocketAddr>,
    #[arg(long, value_name = "FILE", requires = "cluster_listen")]
    pub(crate) cluster_cert: Option<PathBuf>,
    #[arg(long, value_name = "FILE", requires = "cluster_listen")]
    pub(crate) cluster_key: Option<PathBuf>,
    /// The API server that vouches for sidecars' tokens
    #[arg(long, value_name = "URL", env = "FERRULE_KUBERNETES_URL")]
    pub(crate) kubernetes_url: Option<String>,
    /// With control's own `token` for it, and its `ca.crt`
    #[arg(
        long,
        value_name = "FOLDER",
        env = "FERRULE_KUBERNETES_CREDENTIALS",
        default_value = "/var/run/secrets/kubernetes.io/serviceaccount"
    )]
    pub(crate) kubernetes_credentials: PathBuf,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "An identity provider")]
pub(crate) struct OauthArgs {
    /// On if there is a JWKS or a client id, unless this says false
    #[arg(long, value_name = "BOOL", env = "OAUTH2_ENABLED")]
    pub(crate) oauth2_enabled: Option<bool>,
    #[arg(long, value_name = "URL", env = "OAUTH2_JWKS_URI")]
    pub(crate) oauth2_jwks_uri: Option<String>,
    #[arg(long, value_name = "URL", env = "OAUTH2_ISSUER")]
    pub(crate) oauth2_issuer: Option<String>,
    #[arg(long, value_name = "NAME", env = "OAUTH2_AUDIENCE")]
    pub(crate) oauth2_audience: Option<String>,
    /// With OAUTH2_ISSUER, lets people sign in to the dashboard through OpenID Connect
    #[arg(long, value_name = "ID", env = "OAUTH2_CLIENT_ID")]
    pub(crate) oauth2_client_id: Option<String>,
    /// Left out for a public client
    #[arg(long, value_name = "SECRET", env = "OAUTH2_CLIENT_SECRET", hide_env_values = true)]
    pub(crate) oauth2_client_secret: Option<String>,
    #[arg(
        long,
        value_name = "SCOPES",
        env = "OAUTH2_SCOPES",
        default_value = "openid profile email"
    )]
    pub(crate) oauth2_scopes: String,
    /// Where the provider sends people back to [default: /sign-in/callback on the host that they came by]
    #[arg(long, value_name = "URL", env = "OAUTH2_REDIRECT_URI")]
    pub(crate) oauth2_redirect_uri: Option<String>,
    /// The claim with a tenant's id or slug
    #[arg(long, value_name = "CLAIM", env = "OAUTH2_TENANT_CLAIM", default_value = "tenant_id")]
    pub(crate) oauth2_tenant_claim: String,
    /// The claim with a role, or a list of them
    #[arg(long, value_name = "CLAIM", env = "OAUTH2_ROLE_CLAIM", default_value = "role")]
    pub(crate) oauth2_role_claim: String,
}
