//! An agent's manifest: other spellings of its name, model, domains and budget.

use std::num::NonZeroU64;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{
    Mode, Policy,
    file::{BudgetFile, File},
};
use crate::document::{At, Problem, check_version};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ModelConfig {
    model: Option<At<String>>,
    #[serde(rename = "temperature")]
    _temperature: Option<f64>,
    #[serde(rename = "max_tokens")]
    _max_tokens: Option<NonZeroU64>,
}

impl File {
    /// Moves what the manifest's keys say to where the others say it.
    pub(super) fn absorb_manifest(&mut self) -> Result<(), Problem> {
        // Beside `agent_id`, it is the agent's own, and not this format's.
        if let (Some(At { value, span }), None) = (&self.version, &self.agent_id) {
            let number = value
                .as_u64()
                .or_else(|| value.as_str()?.parse().ok())
                .and_then(|number| u32::try_from(number).ok());
            let wrong = || {
                Problem::error(span.clone(), "this is not a version of the format")
                    .help("write `version: 1`")
            };
            check_version(Some(&At { value: number.ok_or_else(wrong)?, span: span.clone() }))?;
        }
        let model = self.model_config.take().and_then(|config| config.model);
        for (own, given, keys) in [
            (&mut self.name, self.agent_id.take(), "`name` and `agent_id`"),
            (&mut self.default_model, model, "`default_model` and `model_config.model`"),
        ] {
            if let (Some(_), Some(given)) = (&own, &given) {
                return Err(given
                    .error(format!("{keys} say the same thing"))
                    .help("keep one of them"));
            }
            *own = own.take().or(given);
        }
        let layer = &mut self.airlock.exfiltration;
        if self.allowed_domains.is_some() && layer.allowed_domains.is_some() {
            return Err(Problem::error(
                0..0,
                "`allowed_domains` stands both here and under `airlock`",
            )
            .help("keep one of them"));
        }
        if self.allowed_domains.is_some() || !self.blocked_domains.is_empty() {
            layer.mode.get_or_insert(Mode::Enforce);
        }
        layer.allowed_domains = layer.allowed_domains.take().or(self.allowed_domains.take());
        layer.blocked_domains.0.append(&mut self.blocked_domains.0);
        let cents = self
            .max_budget_usd
            .take()
            .map(|dollars| At { value: 100.0 * dollars.value, ..dollars });
        self.budgets.extend(
            cents.map(|cents| BudgetFile { max_cost_cents: Some(cents), ..BudgetFile::default() }),
        );
        Ok(())
    }
}

impl Policy {
    /// Puts a manifest's name and model under their usual keys, for whoever reads an agent's data.
    pub fn respell_manifest(keys: &mut Map<String, Value>) {
        if let Some(name) = keys.remove("agent_id") {
            keys.entry("name").or_insert(name);
            keys.remove("version");
        }
        if let Some(mut config) = keys.get("model_config").and_then(Value::as_object).cloned() {
            keys.remove("model_config");
            config.remove("model").map(|model| keys.entry("default_model").or_insert(model));
            let params = keys.entry("model_params").or_insert(Map::new().into());
            params.as_object_mut().into_iter().for_each(|params| params.append(&mut config));
        }
    }
}
