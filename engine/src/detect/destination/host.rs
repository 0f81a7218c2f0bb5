//! A host in the one spelling that a policy compares.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::{Ipv4Net, Ipv6Net};

/// Bytes as written. Escapes can make the 253 of DNS several times longer.
const LONGEST: usize = 1024;

const fn v4(a: u8, b: u8, c: u8, prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), prefix)
}

const fn v6(a: u16, b: u16, c: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, c, 0, 0, 0, 0, 0), prefix)
}

const PRIVATE_V4: &[Ipv4Net] = &[
    v4(0, 0, 0, 8),
    v4(10, 0, 0, 8),
    v4(100, 64, 0, 10),
    v4(127, 0, 0, 8),
    v4(169, 254, 0, 16),
    v4(172, 16, 0, 12),
    v4(192, 0, 0, 24),
    v4(192, 168, 0, 16),
    v4(198, 18, 0, 15),
    // Multicast, reserved and broadcast.
    v4(224, 0, 0, 3),
];

const PRIVATE_V6: &[Ipv6Net] = &[
    v6(0, 0, 0, 96),
    v6(0x64, 0xff9b, 1, 48),
    v6(0xfc00, 0, 0, 7),
    // Link-local and site-local.
    v6(0xfe80, 0, 0, 9),
    v6(0xff00, 0, 0, 8),
];

const PRIVATE_DOMAINS: &[&str] = &[
    "localhost",
    "localdomain",
    "local",
    "internal",
    "intranet",
    "private",
    "corp",
    "home",
    "lan",
    "home.arpa",
    "svc",
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    /// In lower case and punycode, without a trailing dot.
    Domain(String),
    /// An IPv6 address that only wraps an IPv4 address is given as the latter.
    Address(IpAddr),
    /// Stands where a host would, but is none: malformed, or a template such as `$HOST`.
    Unreadable,
}

impl Host {
    /// Reads a host that has no user and no port.
    pub(super) fn parse(written: &str) -> Self {
        if written.len() > LONGEST {
            return Self::Unreadable;
        }
        if written.contains(':') {
            let address = written.trim_start_matches('[').split(['%', ']']).next();
            let address = address.and_then(|address| address.parse().ok());
            return address.map_or(Self::Unreadable, |address| Self::Address(unwrapped(address)));
        }
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        };
        // Most names need no mapping, and cannot be a number.
        let ends_in_word = |last: &str| last.starts_with(|c: char| c.is_ascii_alphabetic());
        let mut labels = written.rsplit(['.']);
        if labels.clone().next().is_some_and(ends_in_word)
            && labels.all(|label| is_label(label) && label.get(2..4) != Some("--"))
        {
            return Self::Domain(written.to_ascii_lowercase());
        }
        match url::Host::parse(written) {
            Ok(url::Host::Ipv4(address)) => Self::Address(address.into()),
            Ok(url::Host::Domain(mut name)) => {
                name.truncate(name.strip_suffix('.').unwrap_or(&name).len());
                if name.split('.').all(is_label) { Self::Domain(name) } else { Self::Unreadable }
            }
            _ => Self::Unreadable,
        }
    }

    /// Whether this is the machine itself or on its own network. A name without a dot is: only
    /// a hosts file or a search domain resolves it.
    pub fn is_private(&self) -> bool {
        match self {
            Self::Domain(name) => {
                !name.contains('.') || PRIVATE_DOMAINS.iter().any(|domain| self.is_within(domain))
            }
            Self::Address(IpAddr::V4(ip)) => PRIVATE_V4.iter().any(|net| net.contains(ip)),
            Self::Address(IpAddr::V6(ip)) => PRIVATE_V6.iter().any(|net| net.contains(ip)),
            Self::Unreadable => false,
        }
    }

    /// Whether this is `domain` or a subdomain of it. An address is within itself alone.
    pub(crate) fn is_within(&self, domain: &str) -> bool {
        let domain = domain.strip_suffix('.').unwrap_or(domain);
        match self {
            Self::Domain(name) if domain.is_ascii() => {
                let parts =
                    name.len().checked_sub(domain.len()).and_then(|at| name.split_at_checked(at));
                parts.is_some_and(|(below, end)| {
                    end.eq_ignore_ascii_case(domain) && (below.is_empty() || below.ends_with('.'))
                })
            }
            Self::Domain(_) => {
                matches!(Self::parse(domain), Self::Domain(ascii) if self.is_within(&ascii))
            }
            Self::Address(_) => *self == Self::parse(domain),
            Self::Unreadable => false,
        }
    }
}

fn unwrapped(address: Ipv6Addr) -> IpAddr {
    let v4 = |high: u16, low: u16| Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into();
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, _] => address.into(),
        // Compatible, mapped, translated, NAT64 and 6to4.
        [0, 0, 0, 0, 0, 0 | 0xffff, high, low]
        | [0, 0, 0, 0, 0xffff, 0, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => v4(high, low),
        _ => address.into(),
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Domain(name) => name.fmt(f),
            Self::Address(address) => address.fmt(f),
            Self::Unreadable => f.pad("an unreadable host"),
        }
    }
}
