//! How frames reach the gate and leave it.
//!
//! A [`wire::Wire`] joins one session of the gate to a server that it can treat as a two-way
//! channel: a child process, an HTTP server behind a [`bridge`], or a [`merge`] of several.
//! The stdio front has one wire
//! and a listener has one for each client. Only HTTP to HTTP has none: there the listener relays
//! each exchange, with its status and headers.

pub(crate) mod bridge;
mod child;
pub(crate) mod line;
mod lines;
mod merge;
pub(crate) mod oauth;
mod pool;
pub(crate) mod sse;
pub(crate) mod stdio;
pub(crate) mod upstream;
pub(crate) mod wire;

use bytes::Bytes;
pub(crate) use wire::{Source, Target};

use crate::mcp::Skim;

/// One frame as a transport read it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Received {
    Frame(Bytes),
    /// Past the size limit, and so not kept.
    Oversize(Skim),
}

/// JSON on one line. Outside strings a line break is only white space, and inside them JSON has
/// none; left in, it would let one message pass for two. Many readers also break at a lone CR.
fn one_line(json: Bytes) -> Bytes {
    if memchr::memchr2(b'\n', b'\r', &json).is_none() {
        return json;
    }
    let flatten = |&byte: &u8| if matches!(byte, b'\n' | b'\r') { b' ' } else { byte };
    json.trim_ascii().iter().map(flatten).collect()
}
