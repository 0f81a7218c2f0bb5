//! The real servers and clients that `scripts/install-test-tools` puts under `target/tools`.

use std::path::Path;
use std::process::Command;

/// The path of an installed file. A missing one fails the test.
#[track_caller]
pub(crate) fn path(name: &str) -> String {
    let path = format!("{}/target/tools/{name}", env!("CARGO_MANIFEST_DIR"));
    assert!(Path::new(&path).exists(), "{path} is missing; run scripts/install-test-tools");
    path
}

pub(crate) fn in_repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

pub(crate) fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// The words that run an npm package's program on the pinned Node.
pub(crate) fn npm_program(name: &str) -> Vec<String> {
    ["node", name].map(|name| path(&format!("node/node_modules/.bin/{name}"))).into()
}

pub(crate) fn node() -> Command {
    let mut command = Command::new(path("node/node_modules/.bin/node"));
    command.env("NODE_PATH", path("node/node_modules"));
    command
}

/// The interpreter that has this major version of the `mcp` package.
pub(crate) fn python(major: u8) -> String {
    path(&format!("python{major}/bin/python"))
}
