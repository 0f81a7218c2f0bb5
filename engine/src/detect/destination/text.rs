//! Destinations in free text.

use percent_encoding::percent_decode_str;

use super::{
    Host,
    bare::{bare_hosts, is_name_byte},
    of,
    target::{is_scheme_byte, is_web},
};
use crate::lanes::{self, Block, Matches, Simd, is, widest};

const LONGEST_SCHEME: usize = 32;
/// How many layers of percent-encoding or JSON escapes are undone.
const MAX_ENCODINGS: u8 = 3;

/// Visits the host of every URL in `text`, repeats included. With `bare`, also the hosts that
/// have no scheme: before a path, after `www.`, or as the whole text.
pub(crate) fn in_text(text: &str, bare: bool, mut visit: impl FnMut(Host)) {
    urls(text, MAX_ENCODINGS, &mut visit);
    if bare {
        bare_hosts(text, &mut visit);
    }
}

fn urls(text: &str, encodings_left: u8, visit: &mut dyn FnMut(Host)) {
    let mut decoded_to = 0;
    let look = &mut |at: usize| {
        let Some((head, rest)) = text.split_at_checked(at) else {
            return;
        };
        let length =
            head.bytes().rev().take(LONGEST_SCHEME).take_while(|&b| is_scheme_byte(b)).count();
        let scheme = head.get(at - length..).unwrap_or_default();
        let scheme = scheme.trim_start_matches(|c: char| !c.is_ascii_alphabetic());
        if scheme.is_empty() {
            return;
        }
        if rest.starts_with("://") || !is_encoded_start(rest) {
            url(scheme, rest, visit);
        } else if at < decoded_to {
            // Read with its run. A plain URL is read as written too, since decoding can move its host.
        } else if encodings_left == 0 {
            visit(Host::Unreadable);
        } else {
            let run =
                rest.split(|c: char| c <= ' ' || matches!(c, '"' | '&')).next().unwrap_or(rest);
            decoded_to = at + run.len();
            urls(&format!("{scheme}{}", decoded(run)), encodings_left - 1, visit);
        }
    };
    widest!(simd => lanes::for_each(simd, text.as_bytes(), may_follow_scheme, look));
}

#[inline(always)]
fn may_follow_scheme<S: Simd>([a, b, c, ..]: [Block<S>; 5]) -> Matches<S> {
    is(a, b':') & (is(b, b'/') | is(b, b'\\') | is(b, b'%'))
        | is(a, b'%') & (is(b, b'3') | is(b, b'2') & is(c, b'5'))
}

fn is_encoded_start(text: &str) -> bool {
    [":%2f", "%3a%2f", "%3a//", "%253a%252f", "%25253a", ":\\/", ":\\\\/", ":\\u002f"]
        .iter()
        .any(|start| text.get(..start.len()).is_some_and(|text| text.eq_ignore_ascii_case(start)))
}

fn decoded(run: &str) -> String {
    if run.starts_with(":\\") {
        unescaped(run)
    } else {
        percent_decode_str(run).decode_utf8_lossy().into_owned()
    }
}

/// Without the JSON escapes that can spell part of a URL.
fn unescaped(text: &str) -> String {
    let mut parts = text.split("\\u");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match escape(part) {
            Some((c, rest)) => plain.extend(std::iter::once(c).chain(rest.chars())),
            None => plain.extend(["\\u", part]),
        }
    }
    plain.replace("\\/", "/")
}

fn escape(after_u: &str) -> Option<(char, &str)> {
    let (digits, rest) = after_u.split_at_checked(4)?;
    Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, rest))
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
    let mut slashes = rest.len() - rest.trim_start_matches(['/', '\\']).len();
    if rest.get(slashes - 1..).and_then(|rest| escape(rest.strip_prefix("\\u")?)).is_some() {
        slashes -= 1;
    }
    let (slashes, after) = rest.split_at(slashes);
    let (name, next) = after.split_at(after.bytes().take_while(|&b| is_name_byte(b)).count());
    if is_web && next.starts_with('/') && name.ends_with(|c: char| c.is_ascii_alphanumeric()) {
        return visit(Host::parse(name));
    }
    let word = unescaped(first_word(after));
    let word = first_word(&word);
    let scheme = if is_web { "http" } else { scheme };
    let mut read = |authority: &str| {
        if authority.contains(char::is_alphanumeric) {
            of(&format!("{scheme}:{slashes}{authority}")).into_iter().for_each(&mut *visit);
        }
    };
    // Punctuation before an `@` may end the URL, or be part of its user info.
    let host_start = word.rfind('@').map_or(0, |at| at + 1);
    let short = authority(word, 0, is_web);
    let is_name = short.split([':', '@']).next().is_some_and(|name| name.contains('.'));
    if short.len() < host_start
        && is_name
        && !word.get(short.len()..).is_some_and(|rest| rest.starts_with('\\'))
    {
        read(short);
    }
    read(authority(word, host_start, is_web));
}

fn first_word(text: &str) -> &str {
    let mut previous = ' ';
    let ends = |c: char| {
        let starts_url = std::mem::replace(&mut previous, c) == ':' && c == '\\';
        starts_url || c.is_whitespace() || matches!(c, '/' | '?' | '#' | '"' | '<' | '>')
    };
    text.split(ends).next().unwrap_or(text)
}

/// `word` without the punctuation that follows the host and port at `host_start`.
fn authority(word: &str, host_start: usize, is_web: bool) -> &str {
    let host = word.get(host_start..).unwrap_or_default();
    let skipped = if host.starts_with('[') { host.find(']').map_or(0, |at| at + 1) } else { 0 };
    let host = host.get(skipped..).unwrap_or_default();
    let closes = |(at, c): &(usize, char)| match c {
        '\'' | '`' | ')' | ']' | '}' | '|' | ';' | '&' | '(' | '[' => true,
        '，' | '、' | '；' | '）' | '（' | '」' | '】' | '”' | '’' | '»' | '…' | '—' | '！'
        | '？' => true,
        // Database URLs list their replicas.
        ',' => is_web,
        '\\' => !host.get(at + 1..).is_some_and(|next| next.starts_with(['.', 'x'])),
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
