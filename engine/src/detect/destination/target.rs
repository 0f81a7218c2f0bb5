//! The hosts of a string that is known to be a destination.
//!
//! Parsers agree on what a host means and differ on where it ends, so the string is cut the way
//! each of them cuts it, and `url` reads the pieces.

use std::{borrow::Cow, net::Ipv6Addr};

use super::Host;

/// A target with more readings than this is also unreadable.
const MAX_READINGS: usize = 16;
/// Schemes that browsers accept with any number of slashes, leaning either way.
const WEB: &[&str] = &["http", "https", "ws", "wss", "ftp"];
const HOSTLESS: &[&str] = &["data", "about", "javascript", "urn", "tel"];
/// Schemes that stand before another URL.
const WRAPPERS: &[&str] = &["view-source", "blob", "filesystem", "jar", "jdbc", "git", "hg"];
/// Names that are a host even before a slash, where any other word is a folder.
const WELL_KNOWN: &[&str] = &["localhost", "metadata"];
const SLASHES: [char; 2] = ['/', '\\'];

/// Every host that a common client could take `target` to name, without repeats.
pub fn of(target: &str) -> Vec<Host> {
    let mut readings = Readings::default();
    let target = cleaned(target);
    match split_scheme(&target) {
        (Some(scheme), rest) if scheme.eq_ignore_ascii_case("file") => readings.file(rest),
        (Some(scheme), rest) if is_web(scheme) => {
            readings.url(rest.trim_start_matches(SLASHES), true)
        }
        (Some(scheme), rest)
            if scheme.len() == 1 && rest.starts_with(SLASHES) && !rest.starts_with("//") => {}
        (Some(_), rest) if rest.starts_with("//") => {
            readings.url(rest.get(2..).unwrap_or(""), false)
        }
        // To curl, `data:x@host` is a user and a password.
        (Some(scheme), rest) if is_in(HOSTLESS, scheme) && !before(rest, &['/']).contains('@') => {}
        _ => readings.without_scheme(&target),
    }
    readings.0
}

/// Whether `target` is a `file:` URL. One that names another machine has a host as well.
pub(crate) fn is_local_file(target: &str) -> bool {
    split_scheme(&cleaned(target)).0.is_some_and(|scheme| scheme.eq_ignore_ascii_case("file"))
}

pub(super) fn is_web(scheme: &str) -> bool {
    is_in(WEB, scheme)
}

pub(super) fn is_scheme_byte(b: u8) -> bool {
    b.is_ascii_alphanumeric() || matches!(b, b'+' | b'-' | b'.')
}

fn is_in(list: &[&str], word: &str) -> bool {
    list.iter().any(|listed| listed.eq_ignore_ascii_case(word))
}

fn before<'a>(text: &'a str, ends: &[char]) -> &'a str {
    text.split(ends).next().unwrap_or(text)
}

/// Without what browsers and Python drop before they parse.
fn cleaned(target: &str) -> Cow<'_, str> {
    let target = target.trim_matches(|c: char| c <= ' ' || c.is_whitespace());
    match memchr::memchr3(b'\t', b'\n', b'\r', target.as_bytes()) {
        Some(_) => target.replace(['\t', '\n', '\r'], "").into(),
        None => target.into(),
    }
}

/// The innermost scheme, and what follows its colon.
fn split_scheme(mut target: &str) -> (Option<&str>, &str) {
    loop {
        let Some((scheme, rest)) = target.split_once(':').filter(|(scheme, _)| {
            scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme.bytes().all(is_scheme_byte)
        }) else {
            return (None, target);
        };
        if !is_in(WRAPPERS, scheme) || rest.starts_with('/') {
            return (Some(scheme), rest);
        }
        target = rest.trim_start_matches(':');
    }
}

#[derive(Default)]
struct Readings(Vec<Host>);

impl Readings {
    fn add(&mut self, host: Host) {
        let host = if self.0.len() < MAX_READINGS { host } else { Host::Unreadable };
        if !self.0.contains(&host) {
            self.0.push(host);
        }
    }

    fn host_and_port(&mut self, written: &str) {
        let host = match written.find(']') {
            Some(end) if written.starts_with('[') => written.get(..=end).unwrap_or(written),
            _ if before(written, &['%']).parse::<Ipv6Addr>().is_ok() => written,
            _ => before(written, &[':']),
        };
        self.add(Host::parse(host));
        // Python still maps these as IDNA 2003 did.
        if host.contains(['ß', 'ς', '\u{200c}', '\u{200d}']) {
            let older = host.replace('ß', "ss").replace('ς', "σ");
            self.add(Host::parse(&older.replace(['\u{200c}', '\u{200d}'], "")));
        }
    }

    fn authority(&mut self, authority: &str, may_list: bool) {
        let mut parts = authority.rsplit('@');
        let hosts = parts.next().unwrap_or(authority);
        // Database URLs list their replicas.
        hosts.split(|c| may_list && c == ',').for_each(|host| self.host_and_port(host));
        // Some clients end the user at the first `@`.
        parts.next_back();
        if let Some(first) = parts.next_back().filter(|part| part.contains('.')) {
            self.host_and_port(first);
        }
    }

    /// `rest` starts with the authority.
    fn url(&mut self, rest: &str, web: bool) {
        let in_browsers = before(rest, &['/', '\\', '?', '#']);
        if !in_browsers.is_empty() {
            self.authority(in_browsers, !web);
        }
        // To curl and Python a backslash is part of the authority.
        let in_libraries = before(rest, &['/', '?', '#']);
        if in_libraries.get(in_browsers.len()..).is_some_and(|more| more.contains(['@', '.'])) {
            self.authority(in_libraries, !web);
        }
        // To git and ssh, so are `?` and `#`.
        let in_ssh = before(rest, &['/']);
        if !web && in_ssh.get(in_libraries.len()..).is_some_and(|more| more.contains('@')) {
            self.authority(in_ssh, false);
        }
    }

    fn file(&mut self, rest: &str) {
        let path = rest.trim_start_matches(SLASHES);
        let server = before(path, &SLASHES);
        let is_here = server.is_empty()
            || server.eq_ignore_ascii_case("localhost")
            || server.ends_with([':', '|']);
        if matches!(rest.len() - path.len(), 2 | 4..) && !is_here {
            self.authority(server, false);
        }
    }

    fn without_scheme(&mut self, target: &str) {
        let path = target.trim_start_matches(SLASHES);
        match target.len() - path.len() {
            0 => {}
            1 => return,
            _ => return self.url(path, true),
        }
        let first = before(target, &['/', '\\', '?', '#']);
        let has_user = before(target, &['/']).contains('@');
        let is_folder = || {
            target.get(first.len()..).is_some_and(|rest| rest.starts_with(SLASHES))
                && matches!(Host::parse(first), Host::Domain(name) if !name.contains('.') && !is_in(WELL_KNOWN, &name))
        };
        if !has_user && (first.is_empty() || first.starts_with(['.', '~']) || is_folder()) {
            return;
        }
        self.url(target, false);
        // In `host:path`, scp and git let the path hold an `@`.
        let login = before(first, &[':']);
        if has_user && login.contains(['.', '@']) && !login.contains('[') {
            self.authority(login, false);
        }
    }
}
