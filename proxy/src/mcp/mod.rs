//! What the proxy needs to know of MCP, and no more: anything else passes as bytes.

mod fault;
mod id;
mod message;
pub(crate) mod mirror;
mod names;
mod skim;
#[cfg(test)]
mod tests;
pub(crate) mod write;

pub(crate) use fault::{Fault, FaultKind};
pub(crate) use id::Id;
pub(crate) use message::{Field, Frame, Message, Sender};
pub(crate) use names::public_names;
pub(crate) use skim::{Skim, Skimmer};

/// Oldest first. All but the last have a handshake.
pub(crate) const REVISIONS: [&str; 5] = ["2024-11-05", "2025-03-26", "2025-06-18", LEGACY, MODERN];
pub(crate) const LEGACY: &str = "2025-11-25";
pub(crate) const MODERN: &str = "2026-07-28";

pub(crate) mod method {
    use ferrule_engine::Method;

    pub(crate) const CALL_TOOL: &str = Method::CallTool.name();
    pub(crate) const READ_RESOURCE: &str = Method::ReadResource.name();
    pub(crate) const GET_PROMPT: &str = Method::GetPrompt.name();
    pub(crate) const SAMPLE: &str = Method::Sample.name();
    pub(crate) const ELICIT: &str = Method::Elicit.name();
    pub(crate) const LIST_TOOLS: &str = "tools/list";
    pub(crate) const INITIALIZE: &str = "initialize";
    pub(crate) const INITIALIZED: &str = "notifications/initialized";
    pub(crate) const CANCELLED: &str = "notifications/cancelled";
    pub(crate) const PROGRESS: &str = "notifications/progress";
    pub(crate) const TOOLS_CHANGED: &str = "notifications/tools/list_changed";
    pub(crate) const LISTEN: &str = "subscriptions/listen";
    pub(crate) const TASKS: &str = "tasks/";
    pub(crate) const TASK_GET: &str = "tasks/get";
    pub(crate) const TASK_NEWS: &str = "notifications/tasks";
    pub(crate) const TASK_RESULT: &str = "tasks/result";
    pub(crate) const DISCOVER: &str = "server/discover";
    pub(crate) const PING: &str = "ping";
    /// The error code for one that a peer does not have.
    pub(crate) const NOT_FOUND: &str = "-32601";
}

pub(crate) mod meta {
    pub(crate) const PREFIX: &str = "io.modelcontextprotocol/";
    pub(crate) const VERSION: &str = "io.modelcontextprotocol/protocolVersion";
    pub(crate) const CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";
    pub(crate) const CLIENT: &str = "io.modelcontextprotocol/clientInfo";
    pub(crate) const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";
    pub(crate) const PROGRESS_TOKEN: &str = "progressToken";
}

/// Of one list that the proxy reads for itself.
pub(crate) const MAX_PAGES: usize = 1000;
