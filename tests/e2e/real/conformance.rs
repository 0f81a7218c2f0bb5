//! The official conformance suite passes the same checks through the proxy as directly.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use crate::support::message::parse;
use crate::support::{Front, Home, LEGACY, MODERN, Process, Proxy, run, tools};

const ALLOW_ALL: &str = "allowed_tools: ['*']";

/// By `scenario/check`; a scenario may make a check more than once.
type Checks = BTreeMap<String, Vec<Outcome>>;

struct Outcome {
    status: String,
    why: String,
}

fn checks(url: &str, revision: &str) -> Checks {
    let scratch = Home::new();
    let results = scratch.path("results");
    let mut suite = tools::node();
    suite.arg(tools::path("node/node_modules/.bin/conformance"));
    suite.args(["server", "--url", url, "--requirements", revision, "-o"]).arg(&results);
    // The exit code says little: the server itself fails the checks of extensions that it lacks.
    let ran = run(&mut suite);

    let mut checks = Checks::new();
    for folder in fs::read_dir(results).unwrap_or_else(|_| panic!("no results: {ran:?}")) {
        let folder = folder.unwrap();
        let name = folder.file_name().into_string().unwrap();
        let scenario = name.split_at(name.len() - "-2026-01-01T00-00-00-000Z".len()).0;
        let found = parse(&fs::read_to_string(folder.path().join("checks.json")).unwrap());
        for check in found.as_array().unwrap().iter().filter(|check| check["status"] != "INFO") {
            let [id, status, why] = ["id", "status", "errorMessage"]
                .map(|key| check[key].as_str().unwrap_or_default().to_owned());
            checks.entry(format!("{scenario}/{id}")).or_default().push(Outcome { status, why });
        }
    }
    checks
}

/// Runs the suite against a server of its own, at the URL that `place` makes of the server's.
fn checks_of_a_fresh_server<T>(revision: &str, place: impl Fn(&str) -> (String, T)) -> Checks {
    let mut command = Command::new(tools::python(2));
    command.env("PYTHONPATH", tools::path("conformance-server"));
    command.args(["-m", "mcp_everything_server", "--port", "0"]);
    let mut server = Process::start(&mut command);
    let mut access_log = server.child.stdout.take().unwrap();
    std::thread::spawn(move || std::io::copy(&mut access_log, &mut std::io::sink()));
    let (url, _between) = place(&format!("http://{}/mcp", server.address_after("running on")));
    checks(&url, revision)
}

/// The checks that come out differently through a listener with these arguments for its server.
fn differences(
    revision: &str,
    passing: usize,
    server: impl Fn(&Home, &str) -> Vec<String>,
) -> Vec<String> {
    let direct = checks_of_a_fresh_server(revision, |url| (url.to_owned(), ()));
    assert_eq!(
        direct.values().flatten().filter(|check| check.status == "SUCCESS").count(),
        passing
    );
    let home = Home::new();
    let proxied = checks_of_a_fresh_server(revision, |url| {
        let proxy = Proxy::start(home.proxy(ALLOW_ALL, Front::Http).args(server(&home, url)));
        (proxy.url(), proxy)
    });
    assert!(home.journal().iter().any(|record| record["tool"] == "test_simple_text"));
    home.run(&["audit", "verify"]).ok();

    let mut names: Vec<_> = direct.keys().chain(proxied.keys()).cloned().collect();
    names.sort();
    names.dedup();
    let statuses = |checks: &Checks, name: &str| -> Vec<String> {
        checks.get(name).into_iter().flatten().map(|check| check.status.clone()).collect()
    };
    names.retain(|name| statuses(&direct, name) != statuses(&proxied, name));
    for (name, outcomes) in proxied.iter().filter(|(name, _)| names.contains(name)) {
        outcomes.iter().for_each(|check| println!("{name}: {} {}", check.status, check.why));
    }
    names
}

fn over_http(_: &Home, url: &str) -> Vec<String> {
    vec!["--upstream".into(), url.into()]
}

/// A second proxy as the listener's child, so that all traffic crosses both bridges.
fn over_stdio(home: &Home, url: &str) -> Vec<String> {
    let inner = home.proxy(ALLOW_ALL, Front::Stdio);
    let words = [inner.get_program()].into_iter().chain(inner.get_args());
    let words = words.map(|word| word.to_str().unwrap()).chain(["--upstream", url]);
    ["--"].into_iter().chain(words).map(str::to_owned).collect()
}

const LEGACY_PASSING: usize = 84;
const MODERN_PASSING: usize = 169;

#[test]
#[ignore = "needs the conformance suite: run scripts/test"]
fn legacy_over_http() {
    assert_eq!(differences(LEGACY, LEGACY_PASSING, over_http), [""; 0]);
}

#[test]
#[ignore = "needs the conformance suite: run scripts/test"]
fn modern_over_http() {
    assert_eq!(differences(MODERN, MODERN_PASSING, over_http), [""; 0]);
}

#[test]
#[ignore = "needs the conformance suite: run scripts/test"]
fn legacy_over_both_bridges() {
    // These look at the SSE framing of the server's own responses, which stdio does not carry.
    let framing = [
        "server-server-sse-multiple-streams/server-sse-streams-functional",
        "server-server-sse-polling/server-sse-disconnect-resume",
        "server-server-sse-polling/server-sse-priming-event",
        "server-server-sse-polling/server-sse-retry-field",
    ];
    assert_eq!(differences(LEGACY, LEGACY_PASSING, over_stdio), framing);
}

#[test]
#[ignore = "needs the conformance suite: run scripts/test"]
fn modern_over_both_bridges() {
    assert_eq!(differences(MODERN, MODERN_PASSING, over_stdio), [""; 0]);
}
