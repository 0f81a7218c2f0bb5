//! What a call is given, as far as the text nearby tells.

use super::{contains_any, is_name, last_name};

/// From the most to the least trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    Literal,
    /// Made nearby, from nothing that looks like input.
    Local,
    /// A parameter of the function around the call.
    Parameter,
    Unknown,
    Outside,
    Decoded,
    Download,
}

const DOWNLOADS: &[&str] = &[
    "urlopen(",
    "requests.get(",
    "httpx.get(",
    "fetch(",
    "axios.get(",
    "get_contents('http",
    "get_contents(\"http",
];
const DECODERS: &[&str] = &[
    "b64decode",
    "b32decode",
    "b85decode",
    "base64",
    "Base64",
    "atob(",
    "fromhex(",
    "unhexlify(",
    "decompress(",
    "codecs.decode(",
    "fromCharCode(",
    "unescape(",
    "gzinflate(",
    "rot13",
    "chr(",
    "[::-1]",
    "marshal.loads(",
];
const INPUT_WORDS: &[&str] = &[
    "input",
    "untrusted",
    "request",
    "req",
    "payload",
    "argv",
    "stdin",
    "recv",
    "params",
    "query",
    "body",
    "cookie",
    "cookies",
    "upload",
    "uploaded",
    "attacker",
    "user",
    "response",
    "resp",
];

/// Pieces of source text: string literals without their quotes (`true`), and the code between.
pub(super) fn pieces(mut text: &str) -> impl Iterator<Item = (bool, &str)> {
    std::iter::from_fn(move || {
        let quote = *text.as_bytes().first()?;
        if !matches!(quote, b'"' | b'\'' | b'`') {
            let end = text.find(['"', '\'', '`']).unwrap_or(text.len());
            let (code, rest) = text.split_at_checked(end)?;
            text = rest;
            return Some((false, code));
        }
        let inner = text.get(1..)?;
        let mut escaped = false;
        let end = inner.bytes().position(|byte| {
            let closes = byte == quote && !escaped;
            escaped = byte == b'\\' && !escaped;
            closes
        });
        let end = end.unwrap_or(inner.len());
        text = inner.get(end + 1..).unwrap_or_default();
        Some((true, inner.get(..end)?))
    })
}

/// The text up to the first of `stops`, or closing bracket, outside brackets and strings.
pub(super) fn until<'a>(text: &'a str, stops: &[u8]) -> &'a str {
    let (mut open, mut quote, mut escaped) = (0_usize, None, false);
    let end = text.bytes().position(|byte| {
        match (quote, byte) {
            _ if escaped => escaped = false,
            (_, b'\\') => escaped = true,
            (Some(close), _) => quote = quote.filter(|_| byte != close),
            (None, b'"' | b'\'' | b'`') => quote = Some(byte),
            (None, b'(' | b'[' | b'{') => open += 1,
            (None, b')' | b']' | b'}') if open == 0 => return true,
            (None, b')' | b']' | b'}') => open -= 1,
            (None, _) => return open == 0 && stops.contains(&byte),
        }
        false
    });
    end.and_then(|end| text.get(..end)).unwrap_or(text)
}

/// Judges `expression`, following variables back through `before` for `steps` assignments.
/// Also gives the expression that it ended at.
pub(super) fn trace<'a>(expression: &'a str, before: &'a str, steps: u8) -> (Source, &'a str) {
    let expression = expression.trim();
    let (mut source, mut has_literal, mut formats) = (Source::Literal, false, false);
    // A key, as in `event["code"]`, says nothing about the value.
    let mut in_brackets = false;
    for (is_literal, piece) in pieces(expression) {
        if is_literal {
            has_literal |= !in_brackets;
            for (lead, hole) in piece.split('{').zip(piece.split('{').skip(1)) {
                if formats || lead.ends_with(['$', '#']) {
                    source = source.max(of_code(hole.split('}').next().unwrap_or_default()));
                }
            }
            continue;
        }
        in_brackets = piece.ends_with(".get(")
            || piece.strip_suffix('[').is_some_and(|owner| !owner.is_empty());
        let (code, prefix) = last_name(piece);
        let is_prefix =
            matches!(prefix, "f" | "r" | "b" | "u" | "rf" | "fr") && piece != expression;
        formats = is_prefix && prefix.contains('f');
        source = source.max(of_code(if is_prefix { code } else { piece }));
    }
    if source > Source::Literal && contains_any(expression, DOWNLOADS) {
        return (Source::Download, expression);
    }
    if source > Source::Literal && contains_any(expression, DECODERS) {
        return (Source::Decoded, expression);
    }
    if source != Source::Unknown {
        return (source, expression);
    }
    let name = expression.split(|c| !is_name(c)).find(|name| !name.is_empty()).unwrap_or_default();
    match binding(name, before).filter(|_| steps > 0) {
        _ if has_literal => (Source::Local, expression),
        Some((Some(value), earlier)) => match trace(value, earlier, steps - 1) {
            (Source::Unknown, value) => (Source::Local, value),
            traced => traced,
        },
        Some((None, _)) => (Source::Parameter, expression),
        None => (Source::Unknown, expression),
    }
}

fn of_code(code: &str) -> Source {
    let names = code.split(|c| !is_name(c)).filter(|name| name.contains(char::is_alphabetic));
    let judge = |name: &str| {
        let is_input = name.split('_').any(|part| INPUT_WORDS.contains(&part))
            || name.starts_with("user")
            || name.ends_with("Input")
            || matches!(name, "_GET" | "_POST" | "_REQUEST" | "_COOKIE" | "getParameter");
        let is_place = ["_file", "_path", "_dir"].iter().any(|end| name.ends_with(end));
        if is_input && !is_place { Source::Outside } else { Source::Unknown }
    };
    names.map(judge).max().unwrap_or(Source::Literal)
}

/// The last value given to `name` (none for a parameter), and the text before that.
fn binding<'a>(name: &str, before: &'a str) -> Option<(Option<&'a str>, &'a str)> {
    before.rmatch_indices(name).take(16).find_map(|(at, _)| {
        let (earlier, after) = (before.get(..at)?, before.get(at + name.len()..)?);
        if earlier.ends_with(is_name) || after.starts_with(is_name) {
            return None;
        }
        let line = earlier.rsplit('\n').next()?;
        let is_arrow = after.split('\n').next().is_some_and(|rest| rest.contains(") =>"));
        if (is_arrow || contains_any(line, &["def ", "function "])) && line.contains('(') {
            return Some((None, earlier));
        }
        let value = after.trim_start().strip_prefix('=').or_else(|| after.strip_prefix(" in "))?;
        (!value.starts_with(['=', '>'])).then(|| (Some(until(value, b"\n;")), earlier))
    })
}
