//! Decides which addresses a fetched URL may lead to.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ferrule_engine::detect::destination;
use url::{Host, Url};

/// Azure's host services are at an address that looks public.
const AZURE_HOST: Ipv4Addr = Ipv4Addr::new(168, 63, 129, 16);

pub(super) struct Guard {
    allowed: Vec<(Host, Option<u16>)>,
}

impl Guard {
    pub(super) fn new(list: &str) -> Result<Self, String> {
        let entries = list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        let allowed = entries.map(|entry| {
            host_and_port(entry).ok_or_else(|| {
                format!(
                    "cannot allow `{entry}`; give --allow-private HOST, HOST:PORT or [IPV6]:PORT"
                )
            })
        });
        Ok(Self { allowed: allowed.collect::<Result<_, _>>()? })
    }

    /// The only addresses to connect to: a second lookup could give others.
    pub(super) async fn resolve(&self, url: &Url) -> Result<Vec<SocketAddr>, String> {
        let (host, port) =
            url.host().zip(url.port_or_known_default()).ok_or("the URL has no host; add one")?;
        let addresses: Vec<SocketAddr> = match host {
            Host::Ipv4(address) => vec![(address, port).into()],
            Host::Ipv6(address) => vec![(address, port).into()],
            Host::Domain(name) => tokio::net::lookup_host((name, port))
                .await
                .map_err(|error| format!("cannot resolve {name}: {error}; check the URL"))?
                .collect(),
        };
        let host = host.to_owned();
        let allowed =
            self.allowed.iter().any(|(it, only)| *it == host && only.is_none_or(|it| it == port));
        if !allowed && !addresses.iter().all(|address| is_public(address.ip())) {
            return Err(format!(
                "{host}:{port} is at a private address; use a public source, or have the operator \
                 name it in --allow-private"
            ));
        }
        Ok(addresses)
    }
}

fn host_and_port(entry: &str) -> Option<(Host, Option<u16>)> {
    if let Ok(address) = entry.parse() {
        return Some((Host::Ipv6(address), None));
    }
    let (host, port) = match entry.rsplit_once(':') {
        Some((host, port)) if !entry.ends_with(']') => (host, Some(port.parse().ok()?)),
        _ => (entry, None),
    };
    Some((Host::parse(host).ok()?, port))
}

pub(crate) fn is_public(address: IpAddr) -> bool {
    // By way of a URL, because that is where the engine unwraps an IPv4 address inside IPv6.
    let hosts = destination::of(&format!("http://{}/", SocketAddr::new(address, 80)));
    match hosts.as_slice() {
        [host] if host.is_private() => false,
        [destination::Host::Address(IpAddr::V4(v4))] => !v4.is_documentation() && *v4 != AZURE_HOST,
        [destination::Host::Address(IpAddr::V6(v6))] => match v6.segments() {
            // Teredo and other protocol assignments, and documentation.
            [0x2001, ..0x200 | 0xdb8, ..] | [0x3fff, ..0x1000, ..] => false,
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
        _ => false,
    }
}
