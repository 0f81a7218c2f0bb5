//! Where control announces approvals, threats and spent budgets.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// The audit entry.
    #[default]
    Json,
    /// `{"text": …}`, for an incoming webhook of Slack's kind.
    Slack,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub url: String,
    #[serde(default)]
    pub format: Format,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Webhook {
    pub id: String,
    /// Of the URL, whose path may be a secret.
    pub host: String,
    pub format: Format,
    /// Signs each delivery, as Standard Webhooks describes. Only in the answer that creates it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    pub last_error: Option<String>,
    pub created_at: Timestamp,
}

crate::page::listed!(Webhook => "webhooks");
