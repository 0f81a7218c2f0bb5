//! Their part of the command line.

use std::{net::SocketAddr, path::PathBuf};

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
