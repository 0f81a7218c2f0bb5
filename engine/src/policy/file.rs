//! A policy as it is written. The doc comments here are the descriptions in its JSON Schema.

use std::{
    collections::BTreeMap,
    num::{NonZeroU32, NonZeroU64},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Provider, airlock_file::AirlockFile};
use crate::{
    BreakerSettings, Effect, Method,
    decision::Level,
    document::{At, List, filled},
    run::Period,
};

pub(super) type Names = List<At<String>>;

/// The keys, at any depth, for whose list one string may stand.
pub(super) const LIST_KEYS: &str = "allowed allowed_addresses allowed_domains allowed_tools approval_required \
    approval_required_tools blocked_domains capabilities costly delegates denied denied_tools except_tools file hosted_tools \
    idempotent_tools irreversible methods models network private resources reversible service_accounts shell sinks suites target_tools \
    tools untrusted";

/// What an agent may do. What nothing allows is denied.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "Ferrule policy")]
pub(super) struct File {
    /// The version of this format: 1. Beside `agent_id`, any label.
    pub(super) version: Option<At<serde_json::Value>>,
    /// The agent's name, where `--agent` gives none.
    pub(super) name: Option<At<String>>,
    /// Another spelling of `name`.
    pub(super) agent_id: Option<At<String>>,
    /// What a workflow's step can ask for, without naming an agent.
    capabilities: List<String>,
    /// Another place for the model and its parameters.
    pub(super) model_config: Option<super::manifest::ModelConfig>,
    /// These two are as under `airlock.exfiltration`, which they put in the mode `enforce`.
    #[serde(deserialize_with = "filled")]
    pub(super) allowed_domains: Option<Names>,
    pub(super) blocked_domains: Names,
    /// For each run.
    #[serde(deserialize_with = "filled")]
    pub(super) max_budget_usd: Option<At<f64>>,
    /// These three are for people.
    agent_type: Option<String>,
    metadata: serde_json::Map<String, serde_json::Value>,
    description: Option<String>,
    /// For a worker.
    system_prompt: Option<String>,
    /// The model that a worker uses.
    pub(super) default_model: Option<At<String>>,
    /// The model that a worker turns to when the first keeps failing.
    pub(super) fallback_model: Option<At<String>>,
    /// For a worker: whose API the models are behind. By default `claude…` is Anthropic's.
    provider: Option<Provider>,
    /// For a worker: further keys of each request to the model, such as `temperature`.
    model_params: serde_json::Map<String, serde_json::Value>,
    /// For a worker: how often the model is asked in one loop: 25.
    max_iterations: Option<NonZeroU32>,
    /// With it, a new version goes live only after its evals and a person's approval.
    #[serde(deserialize_with = "filled")]
    promotion: Option<super::PromotionGate>,
    signals: super::Thresholds,
    /// For a worker: what this agent's calls count as in the split of costs.
    span_role: super::SpanRole,
    /// The agents to which this one may hand work. They get no more than it may do itself.
    pub(super) delegates: Names,
    /// The Kubernetes service accounts whose pods may act as this agent, as `namespace/name`; globs count.
    pub(super) service_accounts: Names,
    /// Names or globs of the models that may be called. If left out, the default and the fallback.
    #[serde(deserialize_with = "filled")]
    pub(super) models: Option<List<String>>,
    /// Names or globs of the tool types that a model's provider may run itself, past the gate.
    pub(super) hosted_tools: List<String>,
    /// Tools that a worker may call again after a crash, beside those whose server says so.
    pub(super) idempotent_tools: Names,
    /// Names or globs; `server/tool` picks one server.
    pub(super) allowed_tools: Names,
    /// Tools that run only once a person has approved the call.
    pub(super) approval_required: Names,
    /// Another spelling of `approval_required`.
    pub(super) approval_required_tools: Names,
    /// Tools that never run, whatever else allows them.
    pub(super) denied_tools: Names,
    /// Another place for the three lists.
    pub(super) allowlist: Allowlist,
    #[serde(rename = "match")]
    pub(super) matching: Matching,
    pub(super) rules: Vec<RuleFile>,
    /// An action that names one of these must pass it as well.
    pub(super) profiles: BTreeMap<String, ProfileFile>,
    /// An allowed call of high or critical risk needs approval.
    pub(super) risk_rules: Vec<RiskRuleFile>,
    /// Present, it switches the ladder on, and a tool in none of its lists is irreversible.
    #[serde(deserialize_with = "filled")]
    pub(super) reversibility: Option<LadderFile>,
    pub(super) approvals: ApprovalsFile,
    #[serde(deserialize_with = "filled")]
    pub(super) budget: Option<BudgetFile>,
    /// Further budgets, which all bind.
    pub(super) budgets: Vec<BudgetFile>,
    /// What a call costs. Of the entries that name a tool, the dearest counts.
    pub(super) prices: Vec<PriceFile>,
    pub(super) rate_limits: RateLimitsFile,
    /// Present, it pauses calls to a server that keeps failing.
    #[serde(deserialize_with = "filled")]
    pub(super) circuit_breaker: Option<BreakerSettings>,
    /// Refuse shell commands and paths that touch Ferrule's state, policy or approval command.
    pub(super) protect_ferrule: bool,
    /// An IANA name, for `time` in rules and for where days and months begin. UTC by default.
    pub(super) timezone: Option<At<String>>,
    /// How long a proxy goes on enforcing this policy without hearing from control: 86400.
    pub(super) max_staleness_seconds: Option<At<f64>>,
    pub(super) airlock: AirlockFile,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Allowlist {
    pub(super) allowed: Names,
    pub(super) allowed_tools: Names,
    pub(super) approval_required: Names,
    pub(super) approval_required_tools: Names,
    pub(super) denied: Names,
    pub(super) denied_tools: Names,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ProfileFile {
    /// Every tool that the policy allows, if left out.
    #[serde(deserialize_with = "filled")]
    allowed_tools: Option<Names>,
    approval_required: Names,
    denied_tools: Names,
    rules: Vec<RuleFile>,
}

impl From<ProfileFile> for File {
    fn from(
        ProfileFile { allowed_tools, approval_required, denied_tools, rules }: ProfileFile,
    ) -> Self {
        let allowed_tools =
            allowed_tools.unwrap_or_else(|| List(vec![At { value: "*".into(), span: 0..0 }]));
        Self { allowed_tools, approval_required, denied_tools, rules, ..Self::default() }
    }
}

/// Whether every rule that matches counts, or only the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Matching {
    #[default]
    All,
    First,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RuleFile {
    /// Names the rule in decisions.
    pub(super) id: At<String>,
    /// Every tool, if left out.
    #[serde(default, deserialize_with = "filled")]
    pub(super) tools: Option<Names>,
    /// `tools/call`, if left out.
    #[serde(default, deserialize_with = "filled")]
    pub(super) methods: Option<List<Method>>,
    /// A CEL condition over `args`, `tool`, `server`, `method`, `agent`, `run` and `time`, and an
    /// action's `operation` and `context`.
    #[serde(default, deserialize_with = "filled")]
    pub(super) when: Option<At<String>>,
    pub(super) effect: Effect,
    /// Told to the model, and to whoever approves.
    pub(super) reason: Option<String>,
    /// With `effect: deny`, also refuse every later call of the run.
    #[serde(default)]
    pub(super) end_run: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RiskRuleFile {
    pub(super) id: At<String>,
    #[serde(default, deserialize_with = "filled")]
    pub(super) tools: Option<Names>,
    #[serde(default, deserialize_with = "filled")]
    pub(super) when: Option<At<String>>,
    pub(super) level: Level,
    pub(super) reason: Option<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct LadderFile {
    /// R1: allowed and logged.
    pub(super) reversible: Names,
    /// R2: allowed while `headroom_cents` lasts, and R3 after that.
    pub(super) costly: Names,
    /// R3: needs approval.
    pub(super) irreversible: Names,
    /// What a run may spend before costly tools need approval. The cost budget, if left out.
    #[serde(deserialize_with = "filled")]
    pub(super) headroom_cents: Option<At<f64>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ApprovalsFile {
    /// How long a call waits before it is answered as pending: 50, as clients give up at 60.
    pub(super) hold_seconds: Option<At<f64>>,
    /// How long a request, and the verdict on it, lasts: 3600.
    pub(super) expires_seconds: Option<At<f64>>,
    pub(super) via: Via,
}

/// Who is asked for approval.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Via {
    /// Whoever runs `ferrule approval`.
    #[default]
    Inbox,
    /// The person at the client, if it can ask them; the inbox works as well.
    Elicitation,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct BudgetFile {
    pub(super) scope: Scope,
    /// Start afresh each hour, day or month of the calendar.
    #[serde(deserialize_with = "filled")]
    pub(super) per: Option<Period>,
    #[serde(deserialize_with = "filled")]
    pub(super) max_tool_calls: Option<u64>,
    /// What the model reads: as its provider reports, or else results at four bytes a token.
    #[serde(deserialize_with = "filled")]
    pub(super) max_input_tokens: Option<u64>,
    /// What the model writes: as its provider reports, or else arguments at four bytes a token.
    #[serde(deserialize_with = "filled")]
    pub(super) max_output_tokens: Option<u64>,
    #[serde(deserialize_with = "filled")]
    pub(super) max_total_tokens: Option<u64>,
    /// From the first call.
    #[serde(deserialize_with = "filled")]
    pub(super) max_wall_time_ms: Option<u64>,
    #[serde(deserialize_with = "filled")]
    pub(super) max_cost_cents: Option<At<f64>>,
}

/// Whose budget it is: one run's, or that of all runs of the agent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    #[default]
    Run,
    Agent,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PriceFile {
    pub(super) tools: Names,
    /// Fractions count, down to a millionth of a cent.
    pub(super) cents: At<f64>,
}

/// Limits on any sixty seconds, for the agent across its runs.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct RateLimitsFile {
    #[serde(deserialize_with = "filled")]
    pub(super) requests_per_minute: Option<NonZeroU64>,
    #[serde(deserialize_with = "filled")]
    pub(super) tokens_per_minute: Option<NonZeroU64>,
    pub(super) per_tool: Vec<ToolRateFile>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ToolRateFile {
    /// Counted together.
    pub(super) tools: Names,
    pub(super) requests_per_minute: NonZeroU64,
}
