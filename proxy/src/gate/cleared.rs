//! What the gate hands to an upstream transport.

use bytes::Bytes;
use http::HeaderMap;

use crate::mcp::Id;

/// A frame that may go to the server. Upstream transports send nothing else, and only the gate
/// can make one.
#[derive(Clone, Debug)]
pub(crate) struct Cleared {
    bytes: Bytes,
    /// The requests in it that wait for an answer.
    pub(crate) requests: Vec<Request>,
    /// The requests that it cancels.
    pub(crate) cancels: Vec<Request>,
    /// For a server on HTTP, when the client supplied none.
    pub(crate) headers: HeaderMap,
    /// In place of any that the client sent.
    pub(crate) traceparent: Option<http::HeaderValue>,
    pub(crate) starts_session: bool,
    pub(crate) completes_handshake: bool,
}

impl Cleared {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self {
            bytes,
            requests: Vec::new(),
            cancels: Vec::new(),
            headers: HeaderMap::new(),
            traceparent: None,
            starts_session: false,
            completes_handshake: false,
        }
    }

    pub(super) fn with_bytes(self, bytes: Bytes) -> Self {
        Self { bytes, ..self }
    }

    pub(crate) fn bytes(&self) -> Bytes {
        self.bytes.clone()
    }
}

/// One use of an id. A client may use the id again once it is answered, so the serial number
/// keeps a late failure from ending the wrong request.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) id: Id,
    pub(crate) serial: u64,
    pub(crate) progress_token: Option<Id>,
    pub(crate) modern: bool,
    /// It stays open by design, so silence is no failure.
    pub(crate) open_ended: bool,
    pub(super) wants_list_changes: bool,
}
