//! Functions for what people get wrong with `startsWith` and `contains`. Where an answer would be
//! a guess they fail, which refuses the call whichever way round the rule is written.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, LazyLock},
};

use cel::{
    Env, ExecutionError,
    common::{
        types::{CelBool, CelString, STRING_TYPE},
        value::CowVal,
    },
    extensions,
};
use ipnet::IpNet;
use parking_lot::Mutex;
use regex::{Regex, RegexBuilder};

use crate::detect::destination::{self, Host};

pub(super) const NAMES: &[&str] = &[
    "inFolder",
    "urlHost",
    "inDomain",
    "inCidr",
    "matches",
    "size",
    "contains",
    "startsWith",
    "endsWith",
    "int",
    "uint",
    "double",
    "string",
    "bool",
    "bytes",
    "dyn",
    "type",
    "orValue",
    "or",
    "hasValue",
    "value",
    "of",
    "none",
    "charAt",
    "indexOf",
    "lastIndexOf",
    "lowerAscii",
    "upperAscii",
    "replace",
    "split",
    "join",
    "substring",
    "trim",
    "reverse",
    "abs",
    "ceil",
    "floor",
    "round",
    "distinct",
    "flatten",
    "slice",
    "sort",
];
const MAX_REGEX_BYTES: usize = 1 << 20;
const MAX_CACHED_REGEXES: usize = 1024;

type Answer<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;
type Function = for<'b, 'v> fn(Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v>;

const OWN: [(&str, usize, Function); 5] = [
    ("inFolder", 2, |arguments| test("inFolder", &arguments, in_folder)),
    ("inDomain", 2, |arguments| test("inDomain", &arguments, in_domain)),
    ("inCidr", 2, |arguments| test("inCidr", &arguments, in_cidr)),
    ("matches", 2, |arguments| {
        test("matches", &arguments, |text, pattern| Ok(regex(pattern)?.is_match(text)))
    }),
    ("urlHost", 1, |arguments| match host(text_at(&arguments, 0)) {
        Ok(host) => Ok(CowVal::owned(CelString::from(host.to_string()))),
        Err(why) => Err(ExecutionError::function_error("urlHost", why)),
    }),
];

pub(super) fn environment() -> Env {
    let mut environment = Env::stdlib();
    // Declaring fails only for a name taken twice, and each function has a test that calls it.
    for extension in [extensions::strings, extensions::lists, extensions::math] {
        let _ = environment.add_extension(extension);
    }
    for (name, count, function) in OWN {
        let strings = |count: usize| (0..count).map(|_| STRING_TYPE).collect();
        let _ = environment.add_overload(name, name, strings(count), function);
        let _ = environment.add_member_overload(
            name,
            &format!("string_{name}"),
            STRING_TYPE,
            strings(count - 1),
            function,
        );
    }
    environment
}

pub(super) fn is_own(function: &str) -> bool {
    OWN.iter().any(|(name, ..)| *name == function)
}

/// Tries a second argument that is written out, so that a mistake in it shows when loading.
pub(super) fn check_literal(function: &str, argument: &str) -> Result<(), &'static str> {
    match function {
        "matches" => regex(argument).map(drop),
        "inCidr" => network(argument).map(drop),
        "inDomain" => domain(argument).map(drop),
        _ => Ok(()),
    }
}

fn text_at<'a>(arguments: &'a [CowVal<'_, '_>], place: usize) -> &'a str {
    arguments.get(place).and_then(|argument| argument.as_ref().try_into().ok()).unwrap_or_default()
}

fn test<'b, 'v>(
    name: &str,
    arguments: &[CowVal<'_, '_>],
    test: fn(&str, &str) -> Result<bool, &'static str>,
) -> Answer<'b, 'v> {
    match test(text_at(arguments, 0), text_at(arguments, 1)) {
        Ok(holds) => Ok(CowVal::owned(CelBool::from(holds))),
        Err(why) => Err(ExecutionError::function_error(name, why)),
    }
}

/// By the text alone: the engine cannot see where a symbolic link leads.
fn in_folder(path: &str, folder: &str) -> Result<bool, &'static str> {
    if path.contains('\0') {
        return Err("the path holds a NUL");
    }
    if anchor(path) != anchor(folder) {
        return Err(match anchor(folder) {
            Anchor::Root => "the path is not absolute, so where it leads is not known",
            Anchor::Home | Anchor::Relative | Anchor::Other => {
                "the path and the folder do not start from the same place"
            }
        });
    }
    let inside = |separators: &[char]| {
        let (path, folder) = (resolve(path, separators), resolve(folder, separators));
        path.strip_prefix(folder.as_slice()).is_some_and(|rest| !rest.contains(&".."))
    };
    match (inside(&['/']), inside(&['/', '\\'])) {
        (as_on_unix, as_on_windows) if as_on_unix == as_on_windows => Ok(as_on_unix),
        _ => Err("the path leads to different places with and without `\\` as a separator"),
    }
}

#[derive(PartialEq, Eq)]
enum Anchor {
    Root,
    Home,
    Relative,
    /// A URL, a drive or a variable.
    Other,
}

fn anchor(path: &str) -> Anchor {
    match path.split('/').next().unwrap_or_default() {
        "" if !path.is_empty() => Anchor::Root,
        "~" => Anchor::Home,
        first if first.contains(':') || first.starts_with(['~', '$', '%', '\\', ' ']) => {
            Anchor::Other
        }
        _ => Anchor::Relative,
    }
}

fn resolve<'a>(path: &'a str, separators: &[char]) -> Vec<&'a str> {
    let mut parts = Vec::new();
    for part in path.split(separators).filter(|part| !matches!(*part, "" | ".")) {
        match (part, parts.last()) {
            ("..", None) if path.starts_with('/') => {}
            ("..", Some(&last)) if last != ".." && (last != "~" || parts.len() > 1) => {
                _ = parts.pop()
            }
            _ => parts.push(part),
        }
    }
    parts
}

fn host(url: &str) -> Result<Host, &'static str> {
    match <[Host; 1]>::try_from(destination::of(url)) {
        Ok([Host::Unreadable]) => Err("the URL cannot be read"),
        Ok([host]) => Ok(host),
        Err(readings) if readings.is_empty() => Err("the URL names no host"),
        Err(_) => Err("parsers disagree on the URL's host"),
    }
}

fn domain(name: &str) -> Result<String, &'static str> {
    match host(name) {
        Ok(Host::Domain(domain)) if !name.contains(['/', '*', ':']) => Ok(domain),
        _ => Err("write a domain such as example.com, with no scheme, path or `*`"),
    }
}

fn in_domain(url: &str, name: &str) -> Result<bool, &'static str> {
    Ok(host(url)?.is_within(&domain(name)?))
}

fn network(range: &str) -> Result<IpNet, &'static str> {
    range
        .parse()
        .or(range.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "write a range such as 10.0.0.0/8")
}

fn in_cidr(address: &str, range: &str) -> Result<bool, &'static str> {
    let host = address.parse().map_or_else(
        |_| host(address),
        |address: IpAddr| Ok(Host::Address(address.to_canonical())),
    )?;
    let network = network(range)?;
    Ok(matches!(host, Host::Address(address) if network.contains(&address)))
}

/// The crate's own `matches` compiles its pattern at every call.
fn regex(pattern: &str) -> Result<Arc<Regex>, &'static str> {
    static COMPILED: LazyLock<Mutex<HashMap<String, Arc<Regex>>>> = LazyLock::new(Mutex::default);
    let mut compiled = COMPILED.lock();
    if let Some(regex) = compiled.get(pattern) {
        return Ok(regex.clone());
    }
    let regex = RegexBuilder::new(pattern).size_limit(MAX_REGEX_BYTES).build();
    let regex = Arc::new(
        regex.map_err(|_| "the regular expression is not valid RE2 syntax, or is too large")?,
    );
    if compiled.len() >= MAX_CACHED_REGEXES {
        compiled.clear();
    }
    compiled.insert(pattern.into(), regex.clone());
    Ok(regex)
}
