//! The server as a child of the proxy, by way of `tests/fixtures/relay.rs`.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{self, Command};
use std::sync::LazyLock;
use std::{fs, thread};

use super::Shared;
use super::incoming::{Outlet, Step};
use crate::support::http::Head;
use crate::support::{Back, run};

/// Built here because Cargo would install a binary target, and skips examples in a filtered run.
pub(super) fn relay() -> &'static str {
    const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/relay.rs");
    const PROGRAM: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/relay");
    static BUILT: LazyLock<()> = LazyLock::new(|| {
        let modified = |path| fs::metadata(path).and_then(|file| file.modified()).ok();
        if modified(PROGRAM) <= modified(SOURCE) {
            let fresh = format!("{PROGRAM}-{}", process::id());
            run(Command::new("rustc").args(["--edition=2024", SOURCE, "-o", &fresh])).ok();
            fs::rename(fresh, PROGRAM).unwrap();
        }
    });
    LazyLock::force(&BUILT);
    PROGRAM
}

pub(super) fn serve(shared: &Shared, child: TcpStream) {
    let (outlet, steps) = Outlet::new(Back::Stdio);
    let peer = shared.add_peer(Some(outlet.clone()));
    let mut writer = child.try_clone().unwrap();
    thread::spawn(move || {
        while let Ok(Step::Write(bytes)) = steps.recv() {
            let _ = writer.write_all(&bytes);
        }
        let _ = writer.shutdown(Shutdown::Both);
    });
    // Not `lines`, which would hide a carriage return and stop at bytes that are not UTF-8.
    for line in BufReader::new(child).split(b'\n').map_while(Result::ok) {
        let body = String::from_utf8_lossy(&line).into_owned();
        shared.receive(body, Head::default(), &peer, outlet.clone());
    }
    shared.remove_peer(&peer);
}
