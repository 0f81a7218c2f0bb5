//! The ways through the proxy: a transport on each side, and a protocol revision.

use std::fmt::Debug;
use std::thread;

pub(crate) const LEGACY: &str = "2025-11-25";
pub(crate) const MODERN: &str = "2026-07-28";
pub(crate) const REVISIONS: [&str; 5] = ["2024-11-05", "2025-03-26", "2025-06-18", LEGACY, MODERN];

/// How the client reaches the proxy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Front {
    Stdio,
    Http,
}

/// How the proxy reaches the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Back {
    Stdio,
    /// Streamable HTTP with JSON replies.
    Json,
    /// Streamable HTTP with SSE replies.
    Sse,
    /// The HTTP+SSE transport of 2024-11-05.
    OldSse,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub(crate) front: Front,
    pub(crate) back: Back,
    pub(crate) revision: &'static str,
}

impl Route {
    /// For behaviour that no transport has a part in.
    pub(crate) const PLAIN: Self = Self::new(Front::Stdio, Back::Stdio, LEGACY);

    pub(crate) const fn new(front: Front, back: Back, revision: &'static str) -> Self {
        Self { front, back, revision }
    }

    /// Every pair of transports, in the last legacy revision and the modern one.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        [LEGACY, MODERN].into_iter().flat_map(Self::speaking)
    }

    pub(crate) fn speaking(revision: &'static str) -> impl Iterator<Item = Self> {
        let backs = [Back::Stdio, Back::Json, Back::Sse, Back::OldSse];
        [Front::Stdio, Front::Http]
            .into_iter()
            .flat_map(move |front| backs.map(|back| Self::new(front, back, revision)))
            .filter(|route| !(route.is_modern() && route.back == Back::OldSse))
    }

    pub(crate) fn is_modern(self) -> bool {
        self.revision == MODERN
    }

    pub(crate) fn listens(self) -> bool {
        self.front == Front::Http
    }

    pub(crate) fn has_child(self) -> bool {
        self.back == Back::Stdio
    }

    pub(crate) fn is_streamable(self) -> bool {
        matches!(self.back, Back::Json | Back::Sse)
    }

    /// Whether the server can send anything between a request and its answer.
    pub(crate) fn streams(self) -> bool {
        self.back != Back::Json
    }

    /// Whether all clients share one child, which is why their ids and tokens are rewritten.
    pub(crate) fn shares_child(self) -> bool {
        self.listens() && self.has_child() && self.is_modern()
    }
}

/// Runs `test` on all cases at once, so their waits overlap, and names each case that fails.
#[track_caller]
pub(crate) fn each<T: Debug + Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    let failed: Vec<String> = thread::scope(|scope| {
        let start = |case: T| {
            let name = format!("{case:?}");
            let thread = thread::Builder::new().name(name.clone());
            (name, thread.spawn_scoped(scope, || test(case)).unwrap())
        };
        let running: Vec<_> = cases.into_iter().map(start).collect();
        assert!(!running.is_empty(), "no case to run");
        running.into_iter().filter_map(|(name, case)| case.join().err().map(|_| name)).collect()
    });
    assert!(failed.is_empty(), "failed for:\n  {}", failed.join("\n  "));
}
