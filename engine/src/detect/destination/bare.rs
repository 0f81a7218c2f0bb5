//! Hosts that stand in free text without a scheme.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Host, top_level};
use crate::lanes::{self, Block, Matches, Simd, is, widest};

const LONGEST_NAME: usize = 253;

pub(super) fn is_name_byte(b: u8) -> bool {
    b.is_ascii_alphanumeric() || matches!(b, b'.' | b'-' | b'_')
}

pub(super) fn bare_hosts(text: &str, visit: &mut dyn FnMut(Host)) {
    if let Some(host) = whole(text.trim()) {
        return visit(host);
    }
    let mut reached = 0;
    let look = &mut |at: usize| {
        let Some((head, rest)) = text.split_at_checked(at).filter(|_| at >= reached) else {
            return;
        };
        let within = |b: &u8| is_name_byte(*b) || *b == b':';
        let start = at - head.bytes().rev().take(LONGEST_NAME).take_while(within).count();
        let end = at + rest.bytes().take(LONGEST_NAME).take_while(within).count();
        reached = end;
        let (Some(head), Some(word), Some(tail)) =
            (text.get(..start), text.get(start..end), text.get(end..))
        else {
            return;
        };
        // Part of a path, of a URL that has been read, or of an e-mail address.
        let in_path = head.ends_with(['/', '\\', '@', '%', '$']);
        let is_relative_url = head
            .strip_suffix("//")
            .is_some_and(|head| head.is_empty() || head.ends_with(['"', '\'', '(', '=']));
        if !word.contains('.') || (in_path && !is_relative_url) || tail.starts_with(['@', '(']) {
            return;
        }
        let has_path = tail.starts_with('/')
            || (tail.starts_with('?') && tail.bytes().take(32).any(|b| b == b'='));
        // `self.id/2` divides.
        let divides = tail
            .get(1..)
            .is_some_and(|path| path.starts_with(|c: char| c.is_ascii_digit() || c == '('));
        let word = word.trim_end_matches(['.', ':']);
        // As in `site:evil.example/path`.
        let word = word
            .split_once(':')
            .filter(|(label, _)| !label.contains('.'))
            .map_or(word, |(_, name)| name);
        if (has_path || is_www(word))
            && let Some(host) = named(word, !divides)
        {
            visit(host);
        }
    };
    widest!(simd => lanes::for_each(simd, text.as_bytes(), may_touch_name, look));
}

#[inline(always)]
fn may_touch_name<S: Simd>([a, b, c, d, _]: [Block<S>; 5]) -> Matches<S> {
    is(a, b'/') | is(a, b'?') | is(b | 0x20, b'w') & is(c | 0x20, b'w') & is(d, b'.')
}

fn is_www(name: &str) -> bool {
    name.split_at_checked(4)
        .is_some_and(|(www, rest)| www.eq_ignore_ascii_case("www.") && rest.contains('.'))
}

fn whole(text: &str) -> Option<Host> {
    let is_spelled_wide = text.len() <= LONGEST_NAME
        && !text.is_ascii()
        && text.contains(['.', '．'])
        && !text.contains([' ', '/']);
    if is_spelled_wide {
        return named(&Host::parse(text).to_string(), false);
    }
    if text.len() > LONGEST_NAME || !text.bytes().all(|b| is_name_byte(b) || b":[]".contains(&b)) {
        return None;
    }
    // `a::b` is a path in several languages.
    let address = text.strip_prefix('[').and_then(|text| text.split(']').next()).unwrap_or(text);
    if address.parse::<Ipv6Addr>().is_ok() && address.contains(|c: char| c.is_ascii_digit()) {
        return Some(Host::parse(address));
    }
    named(text.strip_suffix('.').unwrap_or(text), false)
}

/// The host of `name` or `name:port`, if it is more likely one than anything else.
fn named(word: &str, has_path: bool) -> Option<Host> {
    let (name, has_port) = match word.split_once(':') {
        Some((name, port)) => (name, port.parse::<u16>().is_ok().then_some(true)?),
        None => (word, false),
    };
    let is_host = match name.rsplit_once('.') {
        Some((_, last)) => {
            // `System.IO` is a namespace.
            let is_namespace =
                last.contains(char::is_uppercase) && name.contains(char::is_lowercase) && !has_path;
            name.parse::<Ipv4Addr>().is_ok()
                || is_www(name)
                || (!is_namespace && top_level::is_known(last, has_path))
        }
        None => has_port && name.eq_ignore_ascii_case("localhost"),
    };
    is_host.then(|| Host::parse(name)).filter(|host| *host != Host::Unreadable)
}
