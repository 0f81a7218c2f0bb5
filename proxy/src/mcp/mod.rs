//! What the proxy needs to know of MCP, and no more: anything else passes as bytes.

mod fault;
mod id;
mod message;
pub(crate) mod mirror;
mod skim;
#[cfg(test)]
mod tests;
pub(crate) mod write;

pub(crate) use fault::{Fault, FaultKind};
pub(crate) use id::Id;
pub(crate) use message::{Field, Frame, Message, Sender};
pub(crate) use skim::{Skim, Skimmer};

pub(crate) mod method {
    pub(crate) const CALL_TOOL: &str = "tools/call";
    pub(crate) const LIST_TOOLS: &str = "tools/list";
    pub(crate) const READ_RESOURCE: &str = "resources/read";
    pub(crate) const GET_PROMPT: &str = "prompts/get";
    pub(crate) const INITIALIZE: &str = "initialize";
    pub(crate) const INITIALIZED: &str = "notifications/initialized";
    pub(crate) const CANCELLED: &str = "notifications/cancelled";
    pub(crate) const PROGRESS: &str = "notifications/progress";
    pub(crate) const TOOLS_CHANGED: &str = "notifications/tools/list_changed";
    pub(crate) const LISTEN: &str = "subscriptions/listen";
    pub(crate) const TASK_RESULT: &str = "tasks/result";
    pub(crate) const PING: &str = "ping";
}

pub(crate) mod meta {
    pub(crate) const VERSION: &str = "io.modelcontextprotocol/protocolVersion";
    pub(crate) const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";
    pub(crate) const PROGRESS_TOKEN: &str = "progressToken";
}
