//! The `airlock` section as it is written.

use schemars::JsonSchema;
use serde::Deserialize;

use super::file::Names;
use crate::{
    Label,
    document::{At, List, filled},
};

/// Inspection of what is in a call. Lists, rules and budgets bind in either mode.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AirlockFile {
    pub(super) mode: Mode,
    pub(super) tools: KindsFile,
    pub(super) rce: PlainLayer,
    pub(super) velocity: VelocityLayer,
    pub(super) exfiltration: ExfiltrationLayer,
    pub(super) credentials: CredentialsLayer,
    pub(super) schema_drift: PlainLayer,
    pub(super) behavioral_drift: DriftLayer,
    pub(super) pinning: PlainLayer,
    pub(super) prompt_injection: InjectionLayer,
    pub(super) flow: FlowLayer,
    pub(super) coherence: PlainLayer,
}

/// `shadow` records findings; `enforce` also refuses a call with one that scores 60 or more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    #[default]
    Shadow,
    Enforce,
}

/// What tools are. One that is in no list is judged by its name.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct KindsFile {
    pub(super) shell: Names,
    pub(super) file: Names,
    pub(super) network: Names,
}

pub(super) struct Switches<'a> {
    pub(super) enabled: Option<bool>,
    pub(super) mode: Option<Mode>,
    pub(super) except_tools: &'a Names,
}

// `serde(flatten)` would let unknown keys through, so the shared keys are written in by a macro.
macro_rules! layer {
    ($name:ident { $($fields:tt)* }) => {
        #[derive(Default, Deserialize, JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub(super) struct $name {
            /// On by default.
            enabled: Option<bool>,
            /// In place of the Airlock's mode.
            pub(super) mode: Option<Mode>,
/// Tools that this layer leaves alone.
            except_tools: Names,
            $($fields)*
        }

        impl $name {
            pub(super) fn switches(&self) -> Switches<'_> {
                Switches { enabled: self.enabled, mode: self.mode, except_tools: &self.except_tools }
            }
        }
    };
}

layer!(PlainLayer {});

layer!(VelocityLayer {
    /// The most that a run may spend within the window: 100.
    pub(super) max_cost_cents: Option<At<f64>>,
    /// 10.
    pub(super) window_seconds: Option<At<f64>>,
    /// How often a call or a cycle may give the same results before it is a loop: 3.
    pub(super) loop_threshold: Option<At<usize>>,
});

layer!(ExfiltrationLayer {
    /// Network tools. If given, only they and shell tools are checked.
    #[serde(deserialize_with = "filled")]
    pub(super) target_tools: Option<Names>,
    /// Domains with their subdomains, addresses and CIDR ranges. If given, nothing else is allowed.
    #[serde(deserialize_with = "filled")]
    pub(super) allowed_domains: Option<Names>,
    /// Never allowed.
    pub(super) blocked_domains: Names,
    /// Destinations that are not allowed, for which a person is asked and the call not refused.
    pub(super) approval_required: Names,
    /// The same for one that cannot be read, such as `$URL`.
    pub(super) ask_if_unreadable: bool,
    /// Exceptions to the next two keys, which do not make other domains forbidden.
    pub(super) allowed_addresses: Names,
    /// On by default.
    pub(super) block_ip_addresses: Option<bool>,
    /// Loopback, private and link-local destinations. On by default.
    pub(super) block_private_networks: Option<bool>,
    /// The most bytes of arguments that a run may send to one domain.
    #[serde(deserialize_with = "filled")]
    pub(super) data_budget_per_domain_bytes: Option<u64>,
});

layer!(CredentialsLayer {
    pub(super) results: SecretsInResults,
});

layer!(DriftLayer {
    /// Calls seen before anything is reported: 30.
    pub(super) warmup_calls: Option<At<u32>>,
    /// Standard deviations from the recent mean: 3.
    pub(super) z_threshold: Option<At<f64>>,
});

layer!(InjectionLayer {
    pub(super) results: InjectionInResults,
});

layer!(FlowLayer {
    /// Tools whose results anyone may have written.
    pub(super) untrusted: Names,
    /// Tools whose results must not leave.
    pub(super) private: Names,
    /// Tools that can carry data out.
    pub(super) sinks: Names,
    /// The labels that reading a resource gives a run.
    pub(super) resources: List<Label>,
});

/// What becomes of credentials in a result. `redact` binds in either mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SecretsInResults {
    Ignore,
    #[default]
    Report,
    Redact,
}

/// What becomes of a result that seems to instruct the model. `withhold` binds in either mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum InjectionInResults {
    Ignore,
    #[default]
    Report,
    Withhold,
}
