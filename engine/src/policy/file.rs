//! A policy as it is written.

use serde::Deserialize;
use serde_saphyr::Spanned;

pub(super) type Names = Vec<Spanned<String>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    pub(super) version: Option<Spanned<u32>>,
    pub(super) allowed_tools: Names,
    pub(super) approval_required: Names,
    pub(super) approval_required_tools: Names,
    pub(super) denied_tools: Names,
    pub(super) allowlist: Allowlist,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Allowlist {
    #[serde(alias = "allowed")]
    pub(super) allowed_tools: Names,
    #[serde(alias = "approval_required_tools")]
    pub(super) approval_required: Names,
    #[serde(alias = "denied")]
    pub(super) denied_tools: Names,
}
