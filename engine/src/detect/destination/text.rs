//! Destinations in free text.

use std::net::{Ipv4Addr, Ipv6Addr};

use percent_encoding::percent_decode_str;

use super::{
    Host, of,
    target::{is_scheme_byte, is_web},
    top_level,
};
use crate::detect::lanes::{self, is};

const LONGEST_NAME: usize = 253;
const LONGEST_SCHEME: usize = 32;
/// How many layers of percent-encoding or JSON escapes are undone.
const MAX_ENCODINGS: u8 = 3;

/// Visits the host of every URL in `text`, repeats included. With `bare`, also the hosts that
/// have no scheme: before a path, after `www.`, or as the whole text.
pub fn in_text(text: &str, bare: bool, mut visit: impl FnMut(Host)) {
    urls(text, MAX_ENCODINGS, &mut visit);
    if bare {
        bare_hosts(text, &mut visit);
    }
}

fn urls(text: &str, encodings_left: u8, visit: &mut dyn FnMut(Host)) {
    let mut decoded_to = 0;
    lanes::for_each(
        text.as_bytes(),
        |[a, b, ..]| {
            is(a, b':') & (is(b, b'/') | is(b, b'\\') | is(b, b'%'))
                | is(a, b'%') & (is(b, b'3') | is(b, b'2'))
        },
        |at| {
            let Some((head, rest)) = text.split_at_checked(at).filter(|_| at >= decoded_to) else {
                return;
            };
            let length =
                head.bytes().rev().take(LONGEST_SCHEME).take_while(|&b| is_scheme_byte(b)).count();
            let scheme = head.get(at - length..).unwrap_or_default();
            let scheme = scheme.trim_start_matches(|c: char| !c.is_ascii_alphabetic());
            if scheme.is_empty() {
                return;
            }
            if !is_encoded_start(rest) {
                url(scheme, rest, visit);
            } else if encodings_left == 0 {
                visit(Host::Unreadable);
            } else {
                let run =
                    rest.split(|c: char| c <= ' ' || matches!(c, '"' | '&')).next().unwrap_or(rest);
                decoded_to = at + run.len();
                urls(&format!("{scheme}{}", decoded(run)), encodings_left - 1, visit);
            }
        },
    );
}

fn is_encoded_start(text: &str) -> bool {
    [":%2f", "%3a%2f", "%3a//", "%253a%252f", "%25253a", ":\\/", ":\\\\/", ":\\u002f"]
        .iter()
        .any(|start| text.get(..start.len()).is_some_and(|text| text.eq_ignore_ascii_case(start)))
}

fn decoded(run: &str) -> String {
    if run.starts_with(":\\") {
        run.replace("\\/", "/").replace("\\u002f", "/").replace("\\u002F", "/")
    } else {
        percent_decode_str(run).decode_utf8_lossy().into_owned()
    }
}

/// `rest` starts at the colon. Reading ends at the next slash, so no byte is read for two URLs.
fn url(scheme: &str, rest: &str, visit: &mut dyn FnMut(Host)) {
    let Some(rest) = rest.strip_prefix(':') else { return };
    // A word may run into the scheme, as a spelled-out `\n` does.
    let web = (0..scheme.len()).filter_map(|at| scheme.get(at..)).find(|end| is_web(end));
    let is_web = web.is_some_and(|web| web.len() > 3 || web.len() == scheme.len());
    if !(rest.starts_with("//") || is_web && (rest.starts_with('/') || rest.starts_with("\\\\"))) {
        return;
    }
    let after = rest.trim_start_matches(['/', '\\']);
    let slashes = rest.get(..rest.len() - after.len()).unwrap_or_default();
    let authority = authority(after);
    if authority.contains(|c: char| c.is_alphanumeric()) {
        let scheme = if is_web { "http" } else { scheme };
        of(&format!("{scheme}:{slashes}{authority}")).into_iter().for_each(visit);
    }
}

/// The start of `text` that holds the user, host and port, without the punctuation around a URL.
fn authority(text: &str) -> &str {
    let mut previous = ' ';
    let ends = |c: char| {
        let starts_url = std::mem::replace(&mut previous, c) == ':' && c == '\\';
        starts_url || c.is_whitespace() || matches!(c, '/' | '?' | '#' | '"' | '<' | '>')
    };
    let word = text.split(ends).next().unwrap_or(text);
    // User info may hold any punctuation, and a template starts with some.
    let host_start = word.rfind('@').map_or(0, |at| at + 1);
    let host = word.get(host_start..).unwrap_or_default();
    let skipped = if host.starts_with('[') { host.find(']').map_or(0, |at| at + 1) } else { 0 };
    let host = host.get(skipped..).unwrap_or_default();
    let closes = |(at, c): &(usize, char)| match c {
        '\'' | '`' | ')' | ']' | '}' | '|' | ';' | '&' | '(' | '[' => true,
        '，' | '、' | '；' | '）' | '（' | '」' | '】' | '”' | '’' | '»' | '…' | '—' | '！'
        | '？' => true,
        '\\' => !host.get(at + 1..).is_some_and(|next| next.starts_with(['.', 'u', 'x'])),
        _ => false,
    };
    let end = host.char_indices().find(closes).map_or(host.len(), |(at, _)| at);
    // In `a.example'.b.example` and `$(id).b.example` the name goes on.
    let goes_on = host.get(end..).is_some_and(|rest| {
        let rest = rest.trim_start_matches(['\'', '`']);
        rest.starts_with('.')
            && rest.trim_end_matches('.').contains(char::is_alphabetic)
            && !rest.contains('(')
    }) || host.get(..end).is_some_and(|name| name.ends_with('$'));
    let word = if goes_on { word } else { word.get(..host_start + skipped + end).unwrap_or(word) };
    word.trim_end_matches(['.', ',', ':', '!', '*', '_', '~', '。'])
}

fn is_name_byte(b: u8) -> bool {
    b.is_ascii_alphanumeric() || matches!(b, b'.' | b'-' | b'_')
}

fn bare_hosts(text: &str, visit: &mut dyn FnMut(Host)) {
    if let Some(host) = whole(text.trim()) {
        return visit(host);
    }
    let mut reached = 0;
    lanes::for_each(
        text.as_bytes(),
        |[a, b, c, d]| {
            let w = |bytes| is(bytes | wide::u8x16::splat(0x20), b'w');
            is(a, b'/') | is(a, b'?') | w(b) & w(c) & is(d, b'.')
        },
        |at| {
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
            if !word.contains('.') || (in_path && !is_relative_url) || tail.starts_with(['@', '('])
            {
                return;
            }
            let has_path = tail.starts_with('/')
                || (tail.starts_with('?') && tail.bytes().take(32).any(|b| b == b'='));
            // `self.id/2` divides.
            let divides = tail
                .get(1..)
                .is_some_and(|path| path.starts_with(|c: char| c.is_ascii_digit() || c == '('));
            let word = word.trim_end_matches(['.', ':']);
            if (has_path || is_www(word))
                && let Some(host) = named(word, !divides)
            {
                visit(host);
            }
        },
    );
}

fn is_www(name: &str) -> bool {
    name.split_at_checked(4)
        .is_some_and(|(www, rest)| www.eq_ignore_ascii_case("www.") && rest.contains('.'))
}

fn whole(text: &str) -> Option<Host> {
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
