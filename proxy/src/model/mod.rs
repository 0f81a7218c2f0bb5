//! The model route. A request is read, decided, sent with the provider's key, and settled on the
//! usage that comes back.

mod api;
mod estimate;
mod exchange;
mod meter;
mod providers;
mod reply;
mod request;
mod stream;
#[cfg(test)]
mod tests;
mod turns;

pub(crate) use api::{Api, Refusal};
pub(crate) use exchange::{Answer, Asking};
pub(crate) use providers::Models;
pub use reply::{Reply, ToolUse};
pub use request::chat_limit_key;
