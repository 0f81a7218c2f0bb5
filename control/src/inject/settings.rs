//! What a platform team chooses for all sidecars.

use std::path::PathBuf;

use serde_json::Value;

#[derive(clap::Args)]
#[command(next_help_heading = "Injected sidecars")]
pub struct Settings {
    #[arg(long, value_name = "IMAGE", env = "FERRULE_SIDECAR_IMAGE", default_value = concat!("ferrule-proxy:", env!("CARGO_PKG_VERSION")))]
    pub(super) sidecar_image: String,
    /// One with `nft`, for the egress lock
    #[arg(long, value_name = "IMAGE", env = "FERRULE_EGRESS_IMAGE", default_value = concat!("ferrule-egress:", env!("CARGO_PKG_VERSION")))]
    pub(super) egress_image: String,
    /// Where sidecars find control
    #[arg(
        long,
        value_name = "URL",
        env = "FERRULE_SIDECAR_CONTROL_URL",
        default_value = "https://ferrule.ferrule.svc:8443"
    )]
    pub(super) sidecar_control_url: String,
    /// The PEM of the CA that signed control's certificate
    #[arg(long, value_name = "FILE", env = "FERRULE_SIDECAR_CA")]
    sidecar_ca: Option<PathBuf>,
    /// Their `resources`
    #[arg(long, value_name = "JSON", env = "FERRULE_SIDECAR_RESOURCES", value_parser = object,
        default_value = r#"{"requests":{"cpu":"10m","memory":"32Mi"},"limits":{"memory":"256Mi"}}"#)]
    pub(super) sidecar_resources: Value,
    /// Where they send spans
    #[arg(long, value_name = "URL", env = "FERRULE_SIDECAR_OTLP_ENDPOINT")]
    pub(super) sidecar_otlp_endpoint: Option<String>,
    /// An ordinary container in place of a native sidecar, for Kubernetes before 1.29
    #[arg(long, env = "FERRULE_PLAIN_SIDECAR")]
    pub(super) plain_sidecar: bool,
}

impl Settings {
    /// Read each time, since the CA may be renewed.
    pub fn ca(&self) -> Result<Option<String>, String> {
        let read = |path: &PathBuf| match ferrule_api::http::certificates(path)
            .and_then(|_| ferrule_api::text_in(path))?
        {
            secret if secret.contains("PRIVATE KEY") => Err(format!(
                "{} holds a private key, and would be copied into pods",
                path.display()
            )),
            pem => Ok(pem + "\n"),
        };
        self.sidecar_ca.as_ref().map(read).transpose()
    }
}

fn object(text: &str) -> Result<Value, &'static str> {
    serde_json::from_str(text).ok().filter(Value::is_object).ok_or("write a JSON object")
}
