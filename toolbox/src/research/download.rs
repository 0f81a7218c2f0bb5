//! Gets a page from the web, within limits, by way of the guard at every step.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    net::SocketAddr,
    path::Path,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use ferrule_api::http::{certificates, crypto, root_cause};
use http::{HeaderName, Request, header};
use http_body_util::{BodyExt, Empty, LengthLimitError, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{
        Client,
        connect::{HttpConnector, dns::Name},
    },
    rt::TokioExecutor,
};
use rustls::{ClientConfig, RootCertStore};
use url::Url;

use super::{extract::Media, guard::Guard, source::Location};

pub(super) const USER_AGENT: &str = concat!("ferrule-research/", env!("CARGO_PKG_VERSION"));
const MAX_BYTES: usize = 5 << 20;
const MAX_REDIRECTS: usize = 5;

pub(super) struct Downloader {
    guard: Guard,
    tls: ClientConfig,
    wait: Duration,
}

impl Downloader {
    pub(super) fn new(
        guard: Guard,
        wait: Duration,
        ca_file: Option<&Path>,
    ) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.add_parsable_certificates(ca_file.map(certificates).transpose()?.unwrap_or_default());
        let tls = ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?;
        Ok(Self { guard, tls: tls.with_root_certificates(roots).with_no_client_auth(), wait })
    }

    pub(super) async fn get(&self, url: &Url) -> Result<(Media, Bytes), String> {
        tokio::time::timeout(self.wait, self.follow(url.clone()))
            .await
            .map_err(|_| format!("it took over {:?}; try again or use another source", self.wait))?
    }

    async fn follow(&self, mut url: Url) -> Result<(Media, Bytes), String> {
        for redirects in 0..=MAX_REDIRECTS {
            let addresses = self.guard.resolve(&url).await.map_err(|cause| {
                if redirects == 0 { cause } else { format!("after a redirect, {cause}") }
            })?;
            let request = Request::get(url.as_str())
                .header(header::USER_AGENT, USER_AGENT)
                .header(header::ACCEPT, "text/html, text/*;q=0.9, */*;q=0.1")
                .header(header::ACCEPT_ENCODING, "identity")
                .body(Empty::new())
                .map_err(|error| format!("{error}; check the URL"))?;
            let response = self.client(addresses).request(request).await;
            let (head, body) = response.map_err(|error| broken(&error))?.into_parts();
            let field = |name: HeaderName| {
                head.headers.get(name).map(|it| String::from_utf8_lossy(it.as_bytes()).into_owned())
            };
            if let Some(target) = field(header::LOCATION).filter(|_| head.status.is_redirection()) {
                url = match url.join(&target).map(|next| Location::parse(next.as_str())) {
                    Ok(Ok(Location::Web(next))) if site(&next) == site(&url) => next,
                    // The policy has allowed one site, and has to be asked about another.
                    Ok(Ok(Location::Web(next))) => {
                        return Err(format!(
                            "it redirects to another site; fetch {next} to read it"
                        ));
                    }
                    _ => return Err("it redirects to no plain web URL; use another source".into()),
                };
                continue;
            }
            if !head.status.is_success() {
                return Err(format!("it answered {}; use another source", head.status));
            }
            if field(header::CONTENT_ENCODING)
                .is_some_and(|it| !it.eq_ignore_ascii_case("identity"))
            {
                return Err("it is compressed, which was not asked for; use another source".into());
            }
            let media = Media::of(field(header::CONTENT_TYPE).as_deref())?;
            return match Limited::new(body, MAX_BYTES).collect().await {
                Ok(whole) => Ok((media, whole.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => {
                    Err("it is over the limit of 5 MiB; use a smaller source".into())
                }
                Err(error) => Err(broken(&*error)),
            };
        }
        Err(format!("it redirects over {MAX_REDIRECTS} times; use another source"))
    }

    fn client(
        &self,
        addresses: Vec<SocketAddr>,
    ) -> Client<HttpsConnector<HttpConnector<Checked>>, Empty<Bytes>> {
        let mut tcp = HttpConnector::new_with_resolver(Checked(addresses));
        tcp.enforce_http(false);
        let tls = HttpsConnectorBuilder::new().with_tls_config(self.tls.clone()).https_or_http();
        Client::builder(TokioExecutor::new()).build(tls.enable_http1().wrap_connector(tcp))
    }
}

fn site(url: &Url) -> Option<&str> {
    url.host_str().map(|host| host.strip_prefix("www.").unwrap_or(host))
}

fn broken(error: &(dyn std::error::Error + 'static)) -> String {
    format!("{}; try again or use another source", root_cause(error))
}

/// Stands in for DNS, and answers with what the guard passed.
#[derive(Clone)]
struct Checked(Vec<SocketAddr>);

impl tower_service::Service<Name> for Checked {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Name) -> Self::Future {
        ready(Ok(self.0.clone().into_iter()))
    }
}
